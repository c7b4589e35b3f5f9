"""Random cases with a known answer, to find where llhd is wrong and does not say so."""
