//! A hybrid bitmap and extent block allocator that loads lazily
