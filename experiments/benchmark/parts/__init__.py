"""The parts of speed.py and gpu_report.py."""
