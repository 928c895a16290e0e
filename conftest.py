"""The shape annotations are checked in every test, so their hook must be in place before bpdiff is imported."""

from tests import shape_checks

shape_checks.install()
