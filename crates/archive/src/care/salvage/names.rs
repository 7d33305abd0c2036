//! Making one tree of folders out of whatever inodes and names are left.
//!
//! Every name is stored twice, in its folder and with its inode, so either is enough.

use std::collections::BTreeMap;
use std::path::PathBuf;

use cartridge_format::wire::Reader;
use foldhash::HashSet;

use super::output::NUMBER_MAX;
use super::remains::Remains;
use super::report::{Loss, LossKind};
use crate::engine::trees::KeyBuf;
use crate::fs::{Content, Entry, INLINE_BYTES_MAX, Inode, Link, NAME_BYTES_MAX, ROOT, path_of};
use crate::{FileType, Timestamp};

const LOST_AND_FOUND: &str = "lost+found";

/// What becomes of an inode.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fate {
    Kept,
    /// Its bytes are not all right, so it is kept under a name that ends like this.
    SetAside(&'static str),
    Dropped,
}

pub(super) struct File {
    pub(super) inode: Inode,
    /// False if it may be an older version.
    pub(super) sure: bool,
    pub(super) names: Vec<Link>,
    pub(super) fate: Fate,
    /// To be reported under each of its names, once those are settled.
    pub(super) losses: Vec<Loss>,
}

impl File {
    pub(super) fn is_dir(&self) -> bool {
        self.inode.kind == FileType::Directory
    }

    pub(super) fn discard(&mut self, cause: impl ToString) {
        (self.fate, self.losses) = (Fate::Dropped, vec![Loss::new(LossKind::Gone, cause)]);
    }
}

pub(super) struct Namespace {
    pub(super) files: BTreeMap<u64, File>,
    pub(super) names: BTreeMap<Link, u64>,
    /// The owner and time of what has to be made anew.
    maker: ((u32, u32), Timestamp),
    /// The highest number that any inode has had.
    pub(super) last_number: u64,
    lost_and_found: Option<u64>,
}

fn number_of(reader: &mut Reader<'_>) -> Option<u64> {
    reader.ordered().ok().filter(|number| (ROOT..=NUMBER_MAX).contains(number))
}

impl Namespace {
    pub(super) fn new(maker: ((u32, u32), Timestamp), last_number: u64) -> Self {
        Self {
            files: BTreeMap::new(),
            names: BTreeMap::new(),
            maker,
            last_number,
            lost_and_found: None,
        }
    }

    fn insert(&mut self, number: u64, inode: Inode, sure: bool) -> &mut File {
        self.last_number = self.last_number.max(number);
        let file = File { inode, sure, names: Vec::new(), fate: Fate::Kept, losses: Vec::new() };
        self.files.entry(number).or_insert(file)
    }

    /// Makes an inode that has no name yet.
    pub(super) fn make(&mut self, number: u64, kind: FileType) -> &mut File {
        self.insert(number, Inode::new(kind, Link::default(), self.maker.0, self.maker.1), true)
    }

    /// Stands in for an inode that is lost.
    fn replace(&mut self, number: u64, kind: FileType, inodes: &Remains<'_>) {
        let gap = inodes.gap_at(&KeyBuf::of(number));
        let cause = gap.map_or("its inode is missing or malformed", |gap| &gap.cause);
        let file = self.make(number, kind);
        if file.is_dir() {
            let cause =
                format!("the folder was made anew, without its mode, owner and times: {cause}");
            file.losses.push(Loss::new(LossKind::Metadata, cause));
        } else {
            file.discard(cause);
        }
    }

    /// Reads the inodes, and returns whether that was all of them.
    pub(super) fn read_inodes(&mut self, inodes: &Remains<'_>) -> bool {
        let mut whole = inodes.gaps.is_empty();
        for item in inodes.from(&[]) {
            let read = item.ok().and_then(|item| {
                let mut key = Reader::new(&item.key, "an inode's key");
                let number = number_of(&mut key).filter(|_| key.is_empty())?;
                let inode = Inode::decode(&item.value).ok()?;
                let fits = !matches!(&inode.content, Content::Inline(bytes) if bytes.len() > INLINE_BYTES_MAX);
                (fits && (number != ROOT || inode.kind == FileType::Directory)).then_some((number, inode, item.sure))
            });
            whole &= read.map(|(number, inode, sure)| self.insert(number, inode, sure)).is_some();
        }
        // A root that was never changed is not stored.
        if !self.files.contains_key(&ROOT) && !inodes.gaps.is_empty() {
            self.replace(ROOT, FileType::Directory, inodes);
        }
        self.insert(ROOT, Inode::root(), true);
        whole
    }

    /// Gives `number` a name, if it is free and the inode can have another.
    fn name(&mut self, link: Link, number: u64) {
        if let Some(file) = self.files.get_mut(&number)
            && number != ROOT
            && !link.name.is_empty()
            && (ROOT..=NUMBER_MAX).contains(&link.parent)
            && (file.names.is_empty() || !file.is_dir())
            && !self.names.contains_key(&link)
        {
            file.names.push(link.clone());
            self.names.insert(link, number);
        }
    }

    /// Takes the names of the entries that are `sure`, or else of those that are not.
    fn read_entries(&mut self, inodes: &Remains<'_>, entries: &Remains<'_>, sure: bool) -> bool {
        let mut whole = true;
        for item in
            entries.from(&[]).filter(|item| item.as_ref().map_or(true, |item| item.sure == sure))
        {
            let read = item.ok().and_then(|item| {
                Link::from_key(&item.key).ok().zip(Entry::decode(&item.value).ok())
            });
            let Some((link, entry)) = read.filter(|(_, entry)| entry.inode <= NUMBER_MAX) else {
                whole = false;
                continue;
            };
            // An outdated entry may name what has since been deleted, or moved.
            match self.files.get(&entry.inode) {
                Some(file) if !sure && !file.names.is_empty() => continue,
                Some(_) => {}
                None if !sure && inodes.gap_at(&KeyBuf::of(entry.inode)).is_none() => continue,
                None => self.replace(entry.inode, entry.kind, inodes),
            }
            self.name(link, entry.inode);
        }
        whole
    }

    /// Finds each inode's names, and returns whether every folder's list could be read.
    pub(super) fn read_names(
        &mut self,
        inodes: &Remains<'_>,
        entries: &Remains<'_>,
        links: &Remains<'_>,
    ) -> bool {
        let decoded = self.read_entries(inodes, entries, true);
        let whole = decoded && entries.gaps.is_empty();
        if !whole {
            let own = self
                .files
                .iter()
                .map(|(&number, file)| (!file.sure, number, file.inode.link.clone()));
            let others = links.from(&[]).flatten().filter(|item| item.sure).filter_map(|item| {
                let mut key = Reader::new(&item.key, "a hard link");
                Some((false, number_of(&mut key)?, Link::from_key(key.rest()).ok()?))
            });
            let mut claims: Vec<_> = own.chain(others).collect();
            // Of two outdated inodes that claim one name, the later had it last.
            claims.sort_by_key(|&(doubtful, number, _)| (doubtful, std::cmp::Reverse(number)));
            for (doubtful, number, link) in claims {
                let named = self.files.get(&number).is_some_and(|file| !file.names.is_empty());
                if !doubtful || (!named && entries.gap_at(&link.key()).is_some()) {
                    self.name(link, number);
                }
            }
            self.read_entries(inodes, entries, false);
        }
        let mut parents: Vec<_> = self.names.keys().map(|link| link.parent).collect();
        parents.dedup();
        parents.retain(|parent| !self.files.contains_key(parent));
        parents.into_iter().for_each(|parent| self.replace(parent, FileType::Directory, inodes));
        whole
    }

    /// Takes away the names that do not lead to the root: those inside a file, and one of each loop.
    fn untangle(&mut self) {
        let mut cut: Vec<Link> =
            self.names.keys().filter(|link| !self.files[&link.parent].is_dir()).cloned().collect();
        let mut seen = HashSet::default();
        for (&start, _) in self.files.iter().filter(|(_, file)| file.is_dir()) {
            let (mut number, mut trail) = (start, Vec::new());
            while let Some(link) =
                self.files[&number].names.first().filter(|_| self.files[&number].is_dir())
            {
                if !seen.insert(number) {
                    cut.extend(trail.contains(&number).then(|| link.clone()));
                    break;
                }
                trail.push(number);
                number = link.parent;
            }
        }
        for link in cut {
            if let Some(file) =
                self.names.remove(&link).and_then(|number| self.files.get_mut(&number))
            {
                file.names.retain(|name| *name != link);
            }
        }
    }

    /// `stem` and `ending`, with a count between them if that is needed to make the name free.
    fn free_name(
        &self,
        parent: u64,
        stem: &[u8],
        ending: &str,
        usable: impl Fn(&File) -> bool,
    ) -> Link {
        let candidates = (0u64..).map(|count| {
            let ending = if count == 0 { ending.to_owned() } else { format!(".{count}{ending}") };
            let stem = &stem[..stem.len().min(NAME_BYTES_MAX - ending.len())];
            Link::new(parent, &[stem, ending.as_bytes()].concat())
        });
        { candidates }
            .find(|link| self.names.get(link).is_none_or(|number| usable(&self.files[number])))
            .expect("there are fewer names than counts")
    }

    /// Gives `number` a name in the folder for what has no place of its own.
    fn shelter(&mut self, number: u64, ending: &str) -> Link {
        let folder = self.lost_and_found.unwrap_or_else(|| {
            let link = self.free_name(ROOT, LOST_AND_FOUND.as_bytes(), "", File::is_dir);
            self.names.get(&link).copied().unwrap_or_else(|| {
                let folder = self.last_number + 1;
                self.make(folder, FileType::Directory).inode.mode = 0o700;
                self.add_name(link, folder);
                folder
            })
        });
        self.lost_and_found = Some(folder);
        let file = &self.files[&number];
        let stem = match &file.names.first().unwrap_or(&file.inode.link).name[..] {
            b"" => number.to_string().into_bytes(),
            name => [number.to_string().as_bytes(), b"-", name].concat(),
        };
        self.free_name(folder, &stem, ending, |_| false)
    }

    fn add_name(&mut self, link: Link, number: u64) {
        self.files.entry(number).and_modify(|file| file.names.push(link.clone()));
        self.names.insert(link, number);
    }

    fn path(&self, link: &Link) -> PathBuf {
        let above = |link: &&Link| self.files[&link.parent].names.first();
        let names: Vec<_> =
            std::iter::successors(Some(link), above).map(|link| &link.name[..]).collect();
        path_of(
            &names
                .iter()
                .rev()
                .flat_map(|name| [b"/", *name])
                .flatten()
                .copied()
                .collect::<Vec<_>>(),
        )
    }

    /// Every path of an inode, once the names are settled.
    pub(super) fn paths(&self, number: u64) -> Vec<PathBuf> {
        match number {
            ROOT => vec!["/".into()],
            _ => self.files[&number].names.iter().map(|link| self.path(link)).collect(),
        }
    }

    /// Carries out each file's fate. Afterwards every file is kept, and can be reached from the root.
    pub(super) fn settle(&mut self, losses: &mut Vec<Loss>) {
        self.untangle();
        let numbers: Vec<u64> = self.files.keys().copied().collect();
        let mut homeless = HashSet::default();
        for &number in numbers.iter().filter(|&&number| number != ROOT) {
            let file = &self.files[&number];
            if file.fate == Fate::Kept && file.names.is_empty() {
                let link = self.shelter(number, "");
                self.add_name(link, number);
                homeless.insert(number);
            }
        }
        for number in numbers {
            let fate = self.files[&number].fate;
            let new_name = match fate {
                Fate::SetAside(ending) => Some(self.shelter(number, ending)),
                _ => None,
            };
            let file = self.files.get_mut(&number).expect("listed above");
            let mut own = std::mem::take(&mut file.losses);
            let nameless = (file.inode.links as usize).saturating_sub(file.names.len());
            if homeless.contains(&number) {
                let kept_as = self.paths(number).pop();
                let loss = Loss::new(
                    LossKind::Misplaced,
                    format_args!("inode {number} has lost its place"),
                );
                losses.push(Loss { kept_as, ..loss });
            } else if nameless > 0 && fate == Fate::Kept && !file.is_dir() {
                own.push(Loss::new(
                    LossKind::Metadata,
                    format_args!("{nameless} of its hard links are lost"),
                ));
            }
            for loss in own {
                let loss = Loss { kept_as: new_name.as_ref().map(|link| self.path(link)), ..loss };
                let paths = self.paths(number);
                losses.extend(paths.is_empty().then(|| loss.clone()));
                losses.extend(
                    paths.into_iter().map(|path| Loss { path: Some(path), ..loss.clone() }),
                );
            }
            if fate != Fate::Kept {
                let mut file = self.files.remove(&number).expect("listed above");
                for link in file.names.drain(..) {
                    self.names.remove(&link);
                }
                if let Some(link) = new_name {
                    self.files.insert(number, File { fate: Fate::Kept, ..file });
                    self.add_name(link, number);
                }
            }
        }
    }
}
