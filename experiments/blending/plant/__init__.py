"""A plant that blends crudes in one tank, and sells products with limits on their sulphur."""
