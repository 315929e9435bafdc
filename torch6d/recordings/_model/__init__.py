"""The models that a file may have, and their layers, measurements and residuals for one device."""
