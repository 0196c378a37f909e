"""The OpenAPI document, made from the list of operations and the schemas of the models that they name."""
