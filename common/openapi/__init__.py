"""The OpenAPI document: one table of operations, and the schemas of the models that they name."""

from traforetto.common.openapi.document import OPENAPI_ROUTE

__all__ = ["OPENAPI_ROUTE"]
