"""Archives that were there before Tesela, searched and read where they are."""
