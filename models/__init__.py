"""The bundled studies, written in the public API as a user would write them."""
