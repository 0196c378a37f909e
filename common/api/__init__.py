"""The public API as clients see it: models, errors, ids, limits, frames, operations and the OpenAPI document."""
