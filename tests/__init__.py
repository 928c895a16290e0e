import jaxtyping

from tests import shape_checks

jaxtyping.install_import_hook("bpdiff", f"{shape_checks.__name__}.shapes_only")
