"""From a scanner's file to sinograms: formats, counts, defects, the axis and alignment."""
