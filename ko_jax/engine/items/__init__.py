"""Item response theory: calibration, its errors, misfit and the common scale."""
