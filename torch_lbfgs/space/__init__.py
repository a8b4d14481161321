"""Parameters as one flat vector, closure calls, and all that knows devices and dtypes."""
