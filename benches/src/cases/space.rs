//! The size of a closed store of small files.

use std::os::unix::fs::MetadataExt;

use anyhow::Result;

use super::small_files;
use crate::data::{Paths, Source};
use crate::docs::files_under;
use crate::engines::Engine;
use crate::harness::{Bench, KIB};
use crate::table::{Table, Target, size};

pub(super) fn run(bench: &Bench) -> Result<()> {
    for mut source in bench.sources()? {
        let files = source.files(Paths::sorted(small_files(bench)), KIB)?;
        let data = files.total_bytes() as f64;
        let mut table = Table::new(
            format!("Space after close for {files}, {source} ({})", size(data)),
            &["engine", "length", "on disk", "the larger ÷ data"],
        );
        for engine in bench.engines() {
            let folder = engine.fill(bench, &files)?;
            let (mut length, mut on_disk) = (0.0, 0.0);
            for path in files_under(folder.path())? {
                let metadata = path.metadata()?;
                length += metadata.len() as f64;
                on_disk += metadata.blocks() as f64 * 512.0;
            }
            let judged = engine == Engine::Cartridge && matches!(source, Source::Incompressible(_));
            table
                .row(engine, [size(length), size(on_disk)])
                .ratio(length.max(on_disk) / data, judged.then_some(Target::AtMost(1.3)));
        }
        table.print();
    }
    Ok(())
}
