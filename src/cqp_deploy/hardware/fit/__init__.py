"""Will it fit: an estimate of how Intel's compiler would place a network on cores."""
