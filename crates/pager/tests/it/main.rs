//! The pager's promises, tested through its public interface.

mod storage;
