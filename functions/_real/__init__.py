"""Problems from physics, signal processing and structural engineering."""
