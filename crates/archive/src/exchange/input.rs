//! A file to import, once its format is known.

use std::cell::Cell;
use std::fmt;
use std::io::{self, BufReader, Cursor, Read, Seek, SeekFrom};
use std::rc::Rc;

use super::budget::Consumed;
use super::{BUFFER_BYTES, Cause, Error, Format, Result, gzip, tar};

/// 128 MiB: the most that the `zstd` program decodes without being told to.
const ZSTD_WINDOW_LOG_MAX: u32 = 27;

/// A tar or zip file that has been recognised by its first bytes, ready for
/// [`Transaction::import`](crate::Transaction::import).
pub struct Input<'a> {
    format: Format,
    pub(super) source: Source<'a>,
    pub(super) consumed: Consumed,
}

pub(super) enum Source<'a> {
    /// Already decompressed.
    Tar(Box<dyn Read + 'a>),
    Zip(Box<dyn ReadSeek + 'a>),
}

pub(super) trait ReadSeek: Read + Seek {}

impl<T: Read + Seek> ReadSeek for T {}

impl<'a> Input<'a> {
    /// Recognises what `reader` gives.
    ///
    /// A zip file lists its members at its end, so it is first copied to a nameless temporary file.
    pub fn from_reader(mut reader: impl Read + 'a) -> Result<Self> {
        let start = first_block(&mut reader)?;
        let format = Format::of(&start)?;
        let mut whole = Cursor::new(start).chain(reader);
        if format != Format::Zip {
            return Self::tar(format, whole, None);
        }
        let mut copy = tempfile::tempfile()?;
        io::copy(&mut whole, &mut copy)?;
        Input::from_seekable(copy)
    }

    /// Recognises the whole of `reader`, from its start.
    ///
    /// It copies nothing, and its known length lets most decompression bombs be refused unread.
    pub fn from_seekable(mut reader: impl Read + Seek + 'a) -> Result<Self> {
        let len = reader.seek(SeekFrom::End(0))?;
        reader.rewind()?;
        let start = first_block(&mut reader)?;
        match Format::of(&start)? {
            format @ Format::Zip => {
                let consumed = Consumed { so_far: Rc::new(Cell::new(len)), at_most: Some(len) };
                Ok(Self { format, source: Source::Zip(Box::new(reader)), consumed })
            }
            // A plain tar file cannot expand: if it promises more than it has, it was cut short.
            format => {
                let at_most = (format != Format::Tar).then_some(len);
                Self::tar(format, Cursor::new(start).chain(reader), at_most)
            }
        }
    }

    /// Its format.
    pub fn format(&self) -> Format {
        self.format
    }

    fn tar(format: Format, reader: impl Read + 'a, at_most: Option<u64>) -> Result<Self> {
        let consumed = Consumed { so_far: Rc::default(), at_most };
        let counted = Counted { reader, count: consumed.so_far.clone() };
        let packed = BufReader::with_capacity(BUFFER_BYTES, counted);
        let mut stream: Box<dyn Read + 'a> = match format {
            Format::TarGzip => {
                Box::new(BufReader::with_capacity(BUFFER_BYTES, gzip::Members::new(packed)))
            }
            Format::TarZstd => {
                let mut decoder = zstd::Decoder::with_buffer(packed)?;
                decoder.window_log_max(ZSTD_WINDOW_LOG_MAX)?;
                Box::new(BufReader::with_capacity(BUFFER_BYTES, Zstd(decoder)))
            }
            _ => Box::new(packed),
        };
        let start = first_block(&mut stream).map_err(Error::decoding)?;
        if !tar::is_first_block(&start) {
            return Err(tar::why_not(&start).unwrap_or(Cause::Unrecognised.into()));
        }
        let source = Source::Tar(Box::new(Cursor::new(start).chain(stream)));
        Ok(Self { format, source, consumed })
    }
}

impl fmt::Debug for Input<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Input").field(&self.format).finish()
    }
}

fn first_block(reader: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut start = Vec::with_capacity(tar::BLOCK_BYTES);
    reader.take(tar::BLOCK_BYTES as u64).read_to_end(&mut start).map(|_| start)
}

struct Counted<R> {
    reader: R,
    count: Rc<Cell<u64>>,
}

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            // Retried here, since not every decoder can go on after an error.
            match self.reader.read(buffer) {
                Ok(read) => {
                    self.count.update(|count| count + read as u64);
                    return Ok(read);
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(Error::tunnel(error)),
            }
        }
    }
}

/// Tells a window that is too large from corruption, which the decoder does only in words.
struct Zstd<R>(R);

impl<R: Read> Read for Zstd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| match error.to_string().contains("too much memory") {
            true => io::Error::other(Error::refused(format!(
                "the zstd window is over the limit of {} MiB; decompress the file first",
                1 << (ZSTD_WINDOW_LOG_MAX - 20)
            ))),
            false => error,
        })
    }
}
