"""Each option, declared once. Its flag, its config key and its keyword follow from that."""
