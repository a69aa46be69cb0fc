"""The page on which a night is reviewed. Its JavaScript and its style lie beside this file."""
