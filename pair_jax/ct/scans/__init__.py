"""From a scanner's file to sinograms: the formats, the counts, the axis, and calibration."""
