"""A result's figures. Each returns a Plotly figure, which a notebook shows."""

from mchp_pypsa.report.figures import commitment, congestion, curves, funding, prices, uplifts
from mchp_pypsa.report.grid_map import price_map
from mchp_pypsa.report.study_figures import gains, price_duration, uplift_by_day

__all__ = [
    "commitment",
    "congestion",
    "curves",
    "funding",
    "gains",
    "price_duration",
    "price_map",
    "prices",
    "uplift_by_day",
    "uplifts",
]
