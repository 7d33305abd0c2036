//! From a stream of blocks to members.

use std::io::Read;

use ::tar::{GnuExtSparseHeader, GnuSparseHeader, Header};

use super::header::{is_intact, is_zero, number, until_nul};
use super::pax::{Overrides, Sparse, check_extension, decimal};
use super::sparse::Map;
use super::{BLOCK_BYTES, padding};
use crate::exchange::budget::Budget;
use crate::exchange::destination::Destination;
use crate::exchange::member::{Kind, Member};
use crate::exchange::{Cause, Error, Result};
use crate::{Attributes, FileType, Timestamp};

/// The length of `u64::MAX` in decimal.
const DIGITS_MAX: usize = 20;

/// Adds every member of `stream`, and reads it to its end, where a decoder checks its checksum.
pub(in crate::exchange) fn import(
    stream: &mut dyn Read,
    compressed: bool,
    destination: &mut Destination<'_>,
    budget: &Budget,
) -> Result<()> {
    let mut reader = Reader { stream, budget, compressed, global: Overrides::default() };
    while let Some((header, overrides)) = reader.next_header()? {
        let name = overrides.sparse.name.as_ref().or(overrides.path.as_ref());
        let name = name.cloned().unwrap_or_else(|| header.path_bytes().into_owned());
        let named = |error: Error| error.at(&name);
        let (member, unused) = reader.member(&name, &header, overrides).map_err(named)?;
        destination.add(&member, reader.stream)?;
        reader.skip(unused).map_err(named)?;
    }
    Ok(())
}

struct Reader<'a> {
    stream: &'a mut dyn Read,
    budget: &'a Budget,
    compressed: bool,
    global: Overrides,
}

impl Reader<'_> {
    fn fill(&mut self, buffer: &mut [u8]) -> Result<()> {
        self.stream.read_exact(buffer).map_err(Error::decoding)?;
        self.budget.spend_overhead(buffer.len() as u64)
    }

    fn skip(&mut self, mut bytes: u64) -> Result<()> {
        while bytes > 0 {
            let len = bytes.min(BLOCK_BYTES as u64);
            self.fill(&mut [0; BLOCK_BYTES][..len as usize])?;
            bytes -= len;
        }
        Ok(())
    }

    /// The next member's own header, and what the headers before it say of it.
    fn next_header(&mut self) -> Result<Option<(Header, Overrides)>> {
        let mut local: Option<Overrides> = None;
        let (mut long_name, mut long_link) = (None, None);
        loop {
            let mut header = Header::new_old();
            self.fill(header.as_mut_bytes())?;
            if is_zero(header.as_bytes()) {
                if local.is_some() || long_name.is_some() || long_link.is_some() {
                    return Err(Error::corrupt("an extended header has no member"));
                } else if !self.pass_end(&mut header)? {
                    return Ok(None);
                }
            }
            if !is_intact(&header) {
                return Err(Error::corrupt("a header fails its checksum"));
            }
            let named = |error: Error| error.at(&header.path_bytes());
            match header.as_old().linkflag[0] {
                b'x' | b'X' => {
                    let local = match &mut local {
                        Some(local) => local,
                        None => local.insert(self.inherit()?),
                    };
                    local.apply(&self.extension(&header).map_err(named)?).map_err(named)?;
                }
                b'g' => {
                    let records = self.extension(&header).map_err(named)?;
                    self.global.apply(&records).map_err(named)?;
                }
                b'L' => long_name = Some(self.long_name(&header).map_err(named)?),
                b'K' => long_link = Some(self.long_name(&header).map_err(named)?),
                // A volume's label.
                b'V' => drop(self.extension(&header).map_err(named)?),
                _ => {
                    let mut overrides = local.map_or_else(|| self.inherit(), Ok)?;
                    overrides.path = overrides.path.or(long_name);
                    overrides.link = overrides.link.or(long_link);
                    return Ok(Some((header, overrides)));
                }
            }
        }
    }

    /// Reads on from a block of zeroes. If another tar file follows, `header` becomes its first.
    fn pass_end(&mut self, header: &mut Header) -> Result<bool> {
        self.fill(header.as_mut_bytes())?;
        if !is_zero(header.as_bytes()) {
            return Err(Error::corrupt("a header is blank"));
        }
        let mut block = Vec::with_capacity(BLOCK_BYTES);
        while is_zero(&block) {
            block.clear();
            let read = self.stream.take(BLOCK_BYTES as u64).read_to_end(&mut block);
            if read.map_err(Error::decoding)? == 0 {
                return Ok(false);
            }
            self.budget.spend_overhead(block.len() as u64)?;
        }
        // Without a decoder's checksum, two joined files look just like one with members wiped out.
        if !self.compressed {
            return Err(Error::corrupt("data follows the end marker"));
        }
        *header.as_mut_bytes() = block.try_into().map_err(|_| Cause::Truncated)?;
        self.global = Overrides::default();
        Ok(true)
    }

    fn inherit(&self) -> Result<Overrides> {
        self.budget.spend_overhead(self.global.weight)?;
        Ok(self.global.clone())
    }

    fn extension(&mut self, header: &Header) -> Result<Vec<u8>> {
        let size = number(&header.as_old().size, "size")?;
        check_extension(size)?;
        let mut bytes = vec![0; size as usize];
        self.fill(&mut bytes)?;
        self.skip(padding(size) as u64)?;
        Ok(bytes)
    }

    fn long_name(&mut self, header: &Header) -> Result<Vec<u8>> {
        let mut name = self.extension(header)?;
        // Only the terminator goes: a NUL within the name is refused with it.
        name.truncate(name.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1));
        Ok(name)
    }

    /// Reads up to the member's content. Also returns how many bytes follow that content.
    fn member(&mut self, name: &[u8], header: &Header, from: Overrides) -> Result<(Member, u64)> {
        let old = header.as_old();
        let size = from.size.map_or_else(|| number(&old.size, "size"), Ok)?;
        let link = || from.link.unwrap_or_else(|| until_nul(&old.linkname).to_vec());
        let device = |file_type| {
            let ustar = header.as_ustar().map(|ustar| (ustar.dev_major, ustar.dev_minor));
            let gnu = header.as_gnu().map(|gnu| (gnu.dev_major, gnu.dev_minor));
            let (major, minor) = ustar.or(gnu).unwrap_or_default();
            let major = from.major.map_or_else(|| number(&major, "device"), Ok)?;
            let minor = from.minor.map_or_else(|| number(&minor, "device"), Ok)?;
            Result::Ok(Kind::Special { file_type, device: (major, minor) })
        };
        let padding = padding(size) as u64;
        let (kind, unused) = match old.linkflag[0] {
            0 | b'0' if name.ends_with(b"/") && size == 0 => (Kind::Folder, 0),
            0 | b'0' | b'7' => (self.file(from.sparse, size)?, padding),
            b'S' => (self.old_sparse_file(header, size)?, padding),
            // These have no content, whatever their size says.
            b'1' => (Kind::HardLink { original: link() }, 0),
            b'2' => (Kind::Symlink { target: link() }, 0),
            b'3' => (device(FileType::CharDevice)?, 0),
            b'4' => (device(FileType::BlockDevice)?, 0),
            b'5' => (Kind::Folder, 0),
            b'6' => (Kind::Special { file_type: FileType::Fifo, device: (0, 0) }, 0),
            // An incremental backup's folder, followed by a list of its names.
            b'D' => (Kind::Folder, size.saturating_add(padding)),
            other => {
                let other = other.escape_ascii();
                return Err(Error::unsupported(format!(
                    "members of type '{other}' are not supported"
                )));
            }
        };
        let whole_seconds = || number(&old.mtime, "time").map(|seconds| Timestamp::new(seconds, 0));
        let mut attributes = Attributes::new()
            .mode(number(&old.mode, "mode")?)
            .uid(from.uid.map_or_else(|| number(&old.uid, "owner"), Ok)?)
            .gid(from.gid.map_or_else(|| number(&old.gid, "group"), Ok)?)
            .modified(from.modified.map_or_else(whole_seconds, Ok)?);
        attributes.created = from.created;
        Ok((Member { name: name.to_vec(), kind, attributes, xattrs: from.xattrs }, unused))
    }

    fn file(&mut self, sparse: Sparse, stored: u64) -> Result<Kind> {
        match (sparse.version, sparse.size) {
            (None, None) if sparse.map.is_empty() => Ok(Kind::File { size: stored }),
            (None | Some(0), Some(size)) => sparse.map.into_file(size, stored),
            (Some(1), Some(size)) => {
                let (map, left) = self.leading_map(stored)?;
                map.into_file(size, left)
            }
            (Some(version @ 2..), _) => {
                Err(Error::unsupported(format!("sparse format {version} is not supported")))
            }
            (_, None) => Err(Error::corrupt("it is sparse but has no size")),
        }
    }

    /// Reads the lines of numbers that start `left` bytes of content, and says how many are left.
    fn leading_map(&mut self, mut left: u64) -> Result<(Map, u64)> {
        let malformed = || Error::corrupt("its sparse map is malformed");
        let (mut map, mut line, mut numbers_left) = (Map::default(), Vec::new(), None);
        loop {
            let mut block = [0; BLOCK_BYTES];
            left = left.checked_sub(BLOCK_BYTES as u64).ok_or_else(malformed)?;
            self.fill(&mut block)?;
            for byte in block {
                if byte != b'\n' {
                    line.push(byte);
                    if line.len() > DIGITS_MAX {
                        return Err(malformed());
                    }
                    continue;
                }
                let number = decimal(&line).map_err(|_| malformed())?;
                line.clear();
                numbers_left = Some(match numbers_left {
                    None => Map::check_len(number).map(|()| number * 2)?,
                    Some(count) => map.push(number).map(|()| count - 1)?,
                });
                if numbers_left == Some(0) {
                    return Ok((map, left));
                }
            }
        }
    }

    fn old_sparse_file(&mut self, header: &Header, stored: u64) -> Result<Kind> {
        let gnu = header.as_gnu().ok_or_else(|| Error::corrupt("it is sparse but has no map"))?;
        let mut map = Map::default();
        let mut take = |runs: &[GnuSparseHeader]| {
            runs.iter().take_while(|run| run.numbytes[0] != 0).try_for_each(|run| {
                map.push(number(&run.offset, "sparse map")?)?;
                map.push(number(&run.numbytes, "sparse map")?)
            })
        };
        take(&gnu.sparse)?;
        let mut more = gnu.isextended[0] != 0;
        while more {
            let mut block = GnuExtSparseHeader::new();
            self.fill(block.as_mut_bytes())?;
            take(&block.sparse)?;
            more = block.isextended[0] != 0;
            if more && block.sparse.iter().any(|run| run.numbytes[0] == 0) {
                return Err(Error::corrupt("its sparse map goes on after its end"));
            }
        }
        map.into_file(number(&gnu.realsize, "size")?, stored)
    }
}
