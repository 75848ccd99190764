"""The Diffrax plug-in: the term, four integrators and two step-size controllers."""
