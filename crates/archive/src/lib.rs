//! A crash-safe transactional filesystem and record store in one file
