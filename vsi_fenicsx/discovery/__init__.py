"""From snapshots to equations: the choices that tie assembly and selection together."""
