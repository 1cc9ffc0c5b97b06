"""How does this system behave at these weights?"""
