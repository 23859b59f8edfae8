"""Registration, and the correction of motion and distortion."""
