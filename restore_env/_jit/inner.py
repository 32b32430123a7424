"""Functions that only compiled code calls get no machine code of their own, as each caller has a copy of them."""

from typing import Any

import llvmlite.binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _LinkedOnly(JITCodeLibrary):
    _final_module: Any

    def _optimize_final_module(self) -> None:
        """Each caller optimises its copy anyway. Doing it here too makes the first compile a fifth longer."""

    def _finalize_final_module(self) -> None:
        """The engine gets only the variables in which numba keeps each function's environment.

        With machine code the first compile is an eighth longer.
        """
        self._finalize_dynamic_globals()
        whole = self._final_module
        names = (variable.name for variable in whole.global_variables if "NumbaEnv" in variable.name)
        empty, variables = (
            self._codegen._create_empty_module(self.name),
            "".join(f'@"{name}" = common global i8* null\n' for name in names),
        )
        self._final_module = llvmlite.binding.parse_assembly(f"{empty}\n{variables}")
        super()._finalize_final_module()
        self._stub, self._final_module = self._final_module, whole


class InnerCompiler(Compiler):
    def __init__(self, typing: Any, target: Any, _: Any, *others: Any) -> None:
        library = _LinkedOnly(target.codegen(), "inner")
        library.enable_object_caching()
        super().__init__(typing, target, library, *others)
