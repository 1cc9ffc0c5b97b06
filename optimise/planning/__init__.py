"""Questions that take many answers: sweeps, headroom and sensitivities."""
