"""The HJB equation, its fluid limit, bid shading, discrete time and nonlinear objectives."""
