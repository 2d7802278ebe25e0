"""What queries return: summaries of a quantity, from draws or from a closed form."""
