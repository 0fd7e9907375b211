"""The groups of settings, as the help and docs/commands.md list them."""

from pipeline.settings.groups.array import ArrayShape, RateAndFrequency
from pipeline.settings.groups.captures import CaptureFiles, Recording, Replaying
from pipeline.settings.groups.channels import Channels
from pipeline.settings.groups.commands import OneCommand, Output, Service
from pipeline.settings.groups.estimation import Estimation
from pipeline.settings.groups.history import Period, Questions
from pipeline.settings.groups.input import Input
from pipeline.settings.groups.network import Network
from pipeline.settings.groups.radio import Radio
from pipeline.settings.groups.scanning import Scanning
from pipeline.settings.groups.scene import SyntheticScene
from pipeline.settings.groups.station import Control, Http, Station

__all__ = [
    "ArrayShape",
    "CaptureFiles",
    "Channels",
    "Control",
    "Estimation",
    "Http",
    "Input",
    "Network",
    "OneCommand",
    "Output",
    "Period",
    "Questions",
    "Radio",
    "RateAndFrequency",
    "Recording",
    "Replaying",
    "Scanning",
    "Service",
    "Station",
    "SyntheticScene",
]
