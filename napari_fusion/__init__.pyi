# The public interface. Each name is imported when it is first used.

from .api.fusion import Fusion as Fusion
from .api.labels import read_labels as read_labels
from .api.measuring.height_map import HeightMap as HeightMap
from .api.plan import fuse as fuse
from .api.recipe import Recipe as Recipe
from .api.registered import write_registered as write_registered
from .core.errors import FusionError as FusionError
from .core.errors import FusionWarning as FusionWarning
from .core.image import Image as Image
from .engine.resources import Resources as Resources
from .io import read as read
from .methods import make_method as make_method
from .methods.base import Method as Method
from .methods.from_score import method_from_score as method_from_score
from .prepare.corrections import Corrections as Corrections
from .prepare.guides import Guides as Guides
from .prepare.layout import Layout as Layout
from .prepare.volumes import Volumes as Volumes
from .quality.comparison import compare as compare
from .saving import write as write

__version__: str
