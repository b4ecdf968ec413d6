"""The estimate and the planning model: comparing with one, and exporting as one."""
