"""The small part of the MATLAB language that case files use. Anything else is refused."""
