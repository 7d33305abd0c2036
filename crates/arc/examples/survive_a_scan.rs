//! Reads a working set twice, scans forty times the cache's size, and finds the set still cached.

use std::ops::Range;

use cartridge_arc::Cache;

const PAGE_BYTES: usize = 4096;

type Pages = Cache<u64, Vec<u8>>;

fn read(cache: &Pages, label: &str, pages: Range<u64>) {
    let hits_before = cache.stats().hits;
    for page in pages.clone() {
        if cache.with(&page, |bytes| bytes[0]).is_none() {
            cache.insert(page, vec![0; PAGE_BYTES], PAGE_BYTES + Pages::ENTRY_OVERHEAD);
        }
    }
    println!("{label}: {} hits in {} reads", cache.stats().hits - hits_before, pages.count());
}

fn main() {
    let cache = Pages::new(1 << 20);
    read(&cache, "working set, cold", 0..200);
    read(&cache, "working set, warm", 0..200);
    read(&cache, "scan", 1000..11_000);
    read(&cache, "working set, after the scan", 0..200);
}
