//! Sources for devices and firmware.
