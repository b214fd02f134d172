"""The picture of a detection."""

from matplotlib.figure import Figure

from jaxra.parameters import check_kind
from jaxra.plots.charts import Chart, Curve, Panel
from jaxra.results.detection import LABELS, Detection


def detection_chart(detection: Detection) -> Chart:
    curve = detection.curve
    seen = curve.false_alarm_probability.value > 0
    errors = [
        Curve(curve.false_alarm_probability.value[seen], curve.miss_probability[seen], 0, name="Misses")
    ]
    by_threshold = [
        Curve(curve.threshold_db, curve.miss_probability, 0, name="Misses"),
        Curve(curve.threshold_db, curve.false_alarm_probability, 2, name="False alarms"),
    ]
    scales = {"xscale": "log", "yscale": "log"} if seen.any() else {}
    panels = [
        Panel(LABELS["false_alarm_probability"], LABELS["miss_probability"], errors, options=scales),
        Panel("Threshold (dB)", "Probability", by_threshold),
    ]
    return Chart(detection.heading().splitlines()[0], panels)


def plot_detection(detection: Detection) -> Figure:
    """Misses against false alarms, and both against the threshold, for the result of `detect`."""
    check_kind("detection", detection, Detection, "what jaxra.detect returns")
    return detection_chart(detection).show()
