//! Which version of the database a connection is at, and moving it on to the newest.

use super::Database;
use crate::overlay::Reader;
use crate::recovery::Recovery;
use crate::schema::{self, COOKIE_OFFSET, HEADER_BYTES, Header, word};
use crate::{Error, File, Result, Version, View};

/// The versions of a database and of the files beside it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Versions {
    pub(super) database: Option<Version>,
    pub(super) journal: Option<Version>,
    pub(super) wal: Option<Version>,
}

/// What is remembered of a version between transactions.
pub(super) struct Known {
    pub(super) versions: Versions,
    /// That of a view that was found to hold it, so that the next such view needs no lookup.
    pub(super) sequence: Option<u64>,
    pub(super) size: u64,
    pub(super) header: Header,
    pub(super) schema: Option<u64>,
    pub(super) recovery: Option<Recovery>,
}

impl Default for Known {
    fn default() -> Self {
        let (versions, header) = (Versions::default(), [0; HEADER_BYTES]);
        Self { versions, sequence: None, size: 0, header, schema: None, recovery: None }
    }
}

pub(super) enum Base {
    /// A transaction that finds all its pages in SQLite's cache never has to open the file.
    Unopened(Box<dyn View>),
    Open(Option<Box<dyn File>>),
}

impl Base {
    pub(super) fn file(&self) -> Option<&dyn File> {
        match self {
            Self::Open(file) => file.as_deref(),
            Self::Unopened(_) => None,
        }
    }
}

impl Known {
    pub(super) fn exists(&self) -> bool {
        self.versions.database.is_some()
    }

    /// Reads this version through `base`, which [`Database::attach`] has opened.
    #[inline]
    pub(super) fn reader<'a>(
        &'a self,
        base: &'a Option<Base>,
    ) -> impl FnMut(&mut [u8], u64) -> Result<()> + use<'a> {
        let file = base.as_ref().and_then(Base::file);
        let mut stored = move |buffer: &mut [u8], offset| {
            let read = file.map_or(Ok(0), |file| file.read_at(buffer, offset))?;
            buffer[read..].fill(0);
            Ok(())
        };
        move |buffer, offset| match &self.recovery {
            Some(recovery) => recovery.overlay.patch().read(buffer, offset, &mut stored),
            None => stored(buffer, offset),
        }
    }
}

pub(super) fn read_header(read: &mut Reader) -> Result<Header> {
    let mut header = [0; HEADER_BYTES];
    read(&mut header, 0).map(|()| header)
}

impl Database {
    fn look_up(&self, view: &dyn View) -> Result<(Versions, Option<Box<dyn File>>)> {
        let version_of = |path| Ok(view.open(path)?.map(|file| file.version()));
        let file = view.open(&self.path)?;
        let versions = Versions {
            database: file.as_ref().map(|file| file.version()),
            journal: version_of(&self.sidecars.journal)?,
            wal: version_of(&self.sidecars.wal)?,
        };
        Ok((versions, file))
    }

    /// Whether the known version is the newest. If so, it is read through the newest view from now on.
    #[inline]
    pub(super) fn is_newest(&mut self) -> Result<bool> {
        let view = self.store.view()?;
        if self.known.sequence == Some(view.sequence()) {
            self.base.get_or_insert(Base::Unopened(view));
            return Ok(true);
        }
        let (versions, file) = self.look_up(&*view)?;
        if versions == self.known.versions {
            (self.known.sequence, self.base) = (Some(view.sequence()), Some(Base::Open(file)));
        }
        Ok(versions == self.known.versions)
    }

    /// Opens the known version for reading.
    #[inline]
    pub(super) fn attach(&mut self) -> Result<()> {
        if self.base.is_none() && !self.is_newest()? {
            return Err(Error::conflict());
        }
        if let Some(Base::Unopened(view)) = &self.base {
            self.base = Some(Base::Open(view.open(&self.path)?));
        }
        Ok(())
    }

    /// Moves on to the newest version, and returns whether SQLite has to forget what it has read.
    #[inline]
    pub(super) fn refresh(&mut self) -> Result<bool> {
        if !self.progress.unconfirmed && self.is_newest()? {
            return Ok(false);
        }
        self.load()?;
        // Reading goes on through the overlay if this fails, and a write will report why.
        if self.writable && self.known.recovery.is_some() && self.store_recovery().is_ok() {
            self.load()?;
        }
        Ok(true)
    }

    pub(super) fn store_recovery(&self) -> Result<()> {
        let Some(recovery) = &self.known.recovery else { return Ok(()) };
        recovery.store(&*self.store, &self.path, self.known.versions.database)
    }

    fn load(&mut self) -> Result<()> {
        let view = self.store.view()?;
        let (versions, file) = self.look_up(&*view)?;
        let size = file.as_ref().map_or(0, |file| file.size());
        let mut known =
            Known { versions, sequence: Some(view.sequence()), size, ..Known::default() };
        if versions.journal.or(versions.wal).is_some() {
            let confidential = self.store.is_confidential();
            known.recovery = Recovery::plan(&*view, &self.sidecars, size, confidential)?;
            known.size = known.recovery.as_ref().map_or(size, |found| found.overlay.patch().size());
        }
        let base = Some(Base::Open(file));
        let header = read_header(&mut known.reader(&base))?;
        let schema = schema::fingerprint(&header, known.size, &mut known.reader(&base))?;
        (known.header, known.schema) = (header, Some(schema));

        // SQL raises the cookie with each change of schema. When something else has changed the
        // schema, SQLite is shown a cookie above any that it has seen.
        let (old, new) = (word(&self.known.header, COOKIE_OFFSET), word(&header, COOKIE_OFFSET));
        if self.known.schema.is_some_and(|old| old != schema) && new <= old {
            self.cookie_shift = self.cookie_shift.wrapping_add(old - new).wrapping_add(1);
        }
        self.pending.reset(known.size);
        (self.known, self.base, self.cache_is_stale) = (known, base, true);
        self.progress.unconfirmed = false;
        if let Some(wal) = &mut self.wal {
            wal.reset();
        }
        Ok(())
    }
}
