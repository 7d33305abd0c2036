//! A concurrent Adaptive Replacement Cache with weighted entries
