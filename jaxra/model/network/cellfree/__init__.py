"""Networks of many access points (APs), after Croisfelt, Abrão and Marinello, 2022."""
