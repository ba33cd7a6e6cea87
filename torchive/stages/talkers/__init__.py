"""Find the wanted talker, and follow them through a recording."""
