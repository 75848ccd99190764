"""What the bounded spaces share: an exterior, and the faces through which a drift flows."""
