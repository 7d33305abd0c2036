//! A copy-on-write B+tree over any page store
