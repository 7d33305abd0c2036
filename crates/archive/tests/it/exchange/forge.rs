//! Inputs built byte by byte, including ones that no program would write.

use std::io::Write;

#[derive(Clone, Default)]
pub(super) struct Tar(pub(super) Vec<u8>);

impl Tar {
    /// A header alone, whatever `size` promises.
    pub(super) fn header(mut self, kind: u8, name: &str, link: &str, size: u64) -> Self {
        let mut header = tar::Header::new_ustar();
        header.set_size(size);
        header.set_mode(0o640);
        header.set_mtime(1000);
        let old = header.as_old_mut();
        old.name[..name.len()].copy_from_slice(name.as_bytes());
        old.linkname[..link.len()].copy_from_slice(link.as_bytes());
        old.linkflag = [kind];
        header.set_cksum();
        self.0.extend(header.as_bytes());
        self
    }

    pub(super) fn data(mut self, bytes: impl AsRef<[u8]>) -> Self {
        self.0.extend(bytes.as_ref());
        self.0.resize(self.0.len().next_multiple_of(512), 0);
        self
    }

    pub(super) fn member(self, kind: u8, name: &str, bytes: impl AsRef<[u8]>) -> Self {
        self.header(kind, name, "", bytes.as_ref().len() as u64).data(bytes)
    }

    pub(super) fn file(self, name: &str, bytes: impl AsRef<[u8]>) -> Self {
        self.member(b'0', name, bytes)
    }

    pub(super) fn folder(self, name: &str) -> Self {
        self.header(b'5', name, "", 0)
    }

    pub(super) fn symlink(self, name: &str, target: &str) -> Self {
        self.header(b'2', name, target, 0)
    }

    pub(super) fn hard_link(self, name: &str, original: &str) -> Self {
        self.header(b'1', name, original, 0)
    }

    /// An extended header of `kind` `x` or `g`, from records written `KEY=VALUE`.
    pub(super) fn pax(self, kind: u8, records: &[&str]) -> Self {
        let records = records.iter().map(|record| format!("{:08} {record}\n", record.len() + 10));
        self.member(kind, "pax", records.collect::<String>())
    }

    /// A file in sparse format 1.0.
    pub(super) fn sparse(self, name: &str, size: u64, map: &str, data: &[u8]) -> Self {
        let size = format!("GNU.sparse.realsize={size}");
        let content = [&Self::default().data(map).0, data].concat();
        self.pax(b'x', &["GNU.sparse.major=1", "GNU.sparse.minor=0", &size]).file(name, content)
    }

    pub(super) fn end(self) -> Vec<u8> {
        self.data([0; 1024]).0
    }
}

pub(super) fn tar() -> Tar {
    Tar::default()
}

pub(super) fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

pub(super) fn zstd(bytes: &[u8]) -> Vec<u8> {
    zstd::encode_all(bytes, 3).unwrap()
}

/// A member of a zip file made on DOS, dated 2001-02-03 04:05:06.
#[derive(Clone)]
pub(super) struct Zipped {
    pub(super) name: Vec<u8>,
    pub(super) stored: Vec<u8>,
    pub(super) size: u32,
    pub(super) crc: u32,
    pub(super) flags: u16,
    pub(super) method: u16,
    /// If it is not zero, the member was made on Unix.
    pub(super) mode: u32,
    /// Lists the member at this offset, and writes nothing else of it.
    pub(super) listed_at: Option<u32>,
}

pub(super) fn zipped(name: impl AsRef<[u8]>, content: impl AsRef<[u8]>) -> Zipped {
    let (name, stored) = (name.as_ref().to_vec(), content.as_ref().to_vec());
    let mut crc = flate2::Crc::new();
    crc.update(&stored);
    let (size, crc) = (stored.len() as u32, crc.sum());
    Zipped { name, stored, size, crc, flags: 0, method: 0, mode: 0, listed_at: None }
}

impl Zipped {
    pub(super) fn deflated(self) -> Self {
        let packed = gzip(&self.stored);
        Self { stored: packed[10..packed.len() - 8].to_vec(), method: 8, ..self }
    }
}

pub(super) fn zip(members: &[Zipped]) -> Vec<u8> {
    let shorts = |values: &[u16]| values.iter().flat_map(|v| v.to_le_bytes()).collect::<Vec<_>>();
    let longs = |values: &[u32]| values.iter().flat_map(|v| v.to_le_bytes()).collect::<Vec<_>>();
    let (mut file, mut list) = (Vec::new(), Vec::new());
    for member in members {
        let shared = [
            shorts(&[20, member.flags, member.method, 4 << 11 | 5 << 5 | 3, 21 << 9 | 2 << 5 | 3]),
            longs(&[member.crc, member.stored.len() as u32, member.size]),
            shorts(&[member.name.len() as u16, 0]),
        ]
        .concat();
        let place = longs(&[member.mode << 16, member.listed_at.unwrap_or(file.len() as u32)]);
        let made_by = [20, if member.mode == 0 { 0 } else { 3 }];
        list.extend(
            [&b"PK\x01\x02"[..], &made_by, &shared, &[0; 6], &place, &member.name].concat(),
        );
        if member.listed_at.is_none() {
            file.extend([&b"PK\x03\x04"[..], &shared, &member.name, &member.stored].concat());
        }
    }
    let counts = shorts(&[0, 0, members.len() as u16, members.len() as u16]);
    let place = longs(&[list.len() as u32, file.len() as u32]);
    [&file, &list, &b"PK\x05\x06"[..], &counts, &place, &[0; 2]].concat()
}
