import sys
from pathlib import Path

# The tests here share their rig and their data as plain modules.
sys.path.append(str(Path(__file__).parent))
