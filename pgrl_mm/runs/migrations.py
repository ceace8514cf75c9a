"""What stored runs and grids meant by the settings that they lack."""

from typing import Any

AS_BEFORE: dict[str, Any] = {"layout": "plain", "enlarge_to": 112, "head_solver": "gradient", "reader_version": 1}
