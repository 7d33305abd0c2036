//! What a session may learn of the past, and bring back from it.

use std::ops::Bound;
use std::path::Path;

use super::guard::Judge;
use super::{Action, Resource};
use crate::engine::trees::TreeId;
use crate::engine::volume::Saved;
use crate::fs::{Content, Entry, Last, bytes_of};
use crate::{Difference, FileType, Mutation, Result, View};

impl Judge<'_> {
    /// A path of the past, whose type is not known.
    fn sees_path(&self, path: &Path) -> bool {
        self.sees(Resource::File(bytes_of(path))) && self.sees(Resource::Folder(bytes_of(path)))
    }

    /// As much of a mutation as the session may know.
    pub(crate) fn censor(&self, mutation: Mutation) -> Option<Mutation> {
        use Mutation::*;
        let visible = match &mutation {
            Write { path } | Create { path } | Remove { path } | Metadata { path } => {
                self.sees_path(path)
            }
            Rename { from, to } | Copy { from, to } | Link { from, to } => {
                match (self.sees_path(from), self.sees_path(to)) {
                    (false, true) => return Some(Create { path: to.clone() }),
                    (true, false) if matches!(mutation, Rename { .. }) => {
                        return Some(Remove { path: from.clone() });
                    }
                    (from, to) => from && to,
                }
            }
            Put { key, .. } => self.allows(Action::Read, Resource::Record(key)),
            Delete { key } => self.sees(Resource::Record(key)),
            CreateSnapshot { name } | DeleteSnapshot { name } => {
                self.allows(Action::ReadSnapshot, Resource::Snapshot(name))
            }
            // A reader of the stream has to know that everything may have changed.
            RestoreSnapshot { name }
                if !self.allows(Action::ReadSnapshot, Resource::Snapshot(name)) =>
            {
                return Some(Unknown);
            }
            RestoreSnapshot { .. } | Unknown => true,
            CreateBranch { name } | DeleteBranch { name } => {
                self.allows(Action::UseBranch, Resource::Branch(name))
            }
            Settings | Keys => self.allows(Action::Administer, Resource::Archive),
            Audit => self.allows(Action::ReadAudit, Resource::Archive),
            Policy => self.allows(Action::GetPolicy, Resource::Archive),
        };
        visible.then_some(mutation)
    }
}

impl View {
    fn entry_at(&self, path: &Path) -> Result<Entry> {
        self.locate_unchecked(bytes_of(path), Last::Keep)?.existing()
    }

    /// As much of `differences` as both views may show.
    pub(crate) fn censor_differences(
        &self,
        later: &View,
        differences: Vec<Difference>,
    ) -> Result<Vec<Difference>> {
        use Difference::*;
        let judges = [self.judge_operation()?, later.judge()?];
        let judges: Vec<_> = judges.iter().flatten().collect();
        if judges.is_empty() {
            return Ok(differences);
        }
        let sees = |resource| judges.iter().all(|judge: &&Judge<'_>| judge.sees(resource));
        let sees_in = |view: &View, path: &Path| {
            let kind = view.entry_at(path)?.kind;
            let resource = Resource::path(bytes_of(path), kind == FileType::Directory);
            Ok::<_, crate::Error>(judges.iter().all(|judge| judge.sees(resource)).then_some(kind))
        };
        let mut shown = Vec::new();
        for difference in &differences {
            let visible = match difference {
                Added { path, .. } | Modified { path } | Metadata { path } => {
                    sees_in(later, path)?.is_some()
                }
                Removed { path, .. } => sees_in(self, path)?.is_some(),
                Renamed { from, to } => match (sees_in(self, from)?, sees_in(later, to)?) {
                    (Some(file_type), None) => {
                        shown.push(Removed { path: from.clone(), file_type });
                        false
                    }
                    (None, Some(file_type)) => {
                        shown.push(Added { path: to.clone(), file_type });
                        false
                    }
                    (from, _) => from.is_some(),
                },
                RecordAdded { key } | RecordRemoved { key } | RecordModified { key } => {
                    sees(Resource::Record(key))
                }
            };
            shown.extend(visible.then(|| difference.clone()));
        }
        Ok(shown)
    }

    /// Judges putting a snapshot's content on a branch.
    ///
    /// A rule that depends on the branch or the snapshot would no longer cover it there. Under such a
    /// policy, the session must be able to read all of it where it is.
    pub(crate) fn permit_taking(&self, saved: &Saved, snapshot: &str) -> Result<()> {
        let guard =
            self.guard.as_ref().map(|guard| guard.on(saved.origin_or_main(), Some(snapshot)));
        View { guard, ..View::of_volume(self.state.clone(), saved.volume.clone()) }
            .permit_reading_elsewhere()
    }

    /// The same, for this view's own content.
    pub(crate) fn permit_reading_elsewhere(&self) -> Result<()> {
        let Some(judge) = self.judge()?.filter(Judge::depends_on_volume) else { return Ok(()) };
        self.for_each_below(Entry::ROOT, |path, entry| match entry.kind {
            FileType::Directory => Ok(()),
            _ => judge.require(Action::Read, Resource::File(path), None),
        })?;
        let mut records = self.range(TreeId::Records, Bound::Unbounded, Bound::Unbounded);
        records
            .try_for_each(|record| judge.require(Action::Read, Resource::Record(&record?.0), None))
    }

    /// Judges making this view's volume like `wanted`, one difference at a time.
    pub(crate) fn permit_becoming(&self, wanted: &View) -> Result<()> {
        use Difference::*;
        let Some(judge) = self.judge()? else { return Ok(()) };
        let require = |action, view: &View, path: &[u8], entry: Entry| {
            let size = view.inode(entry.inode)?.content.size();
            judge.require(
                action,
                Resource::path(path, entry.kind == FileType::Directory),
                Some(size),
            )
        };
        let at = |action, view: &View, path: &Path| {
            require(action, view, bytes_of(path), view.entry_at(path)?)
        };
        let below = |action, view: &View, path: &Path| {
            view.for_each_below(view.entry_at(path)?, |rest, entry| {
                require(action, view, &[bytes_of(path), rest].concat(), entry)
            })
        };
        let record = |action, key: &[u8]| {
            let value = wanted.get(TreeId::Records, key)?;
            let content = value.map(|value| Content::from_value(&value)).transpose()?;
            judge.require(action, Resource::Record(key), content.map(|content| content.size()))
        };
        self.all_differences(wanted)?.iter().try_for_each(|difference| match difference {
            Added { path, .. } => at(Action::Create, wanted, path),
            Removed { path, .. } => at(Action::Delete, self, path),
            // No write can turn one kind of thing into another.
            Modified { path } if self.entry_at(path)?.kind != wanted.entry_at(path)?.kind => {
                at(Action::Delete, self, path).and_then(|()| at(Action::Create, wanted, path))
            }
            Modified { path } | Metadata { path } => at(Action::Write, wanted, path),
            Renamed { from, to } => {
                below(Action::Delete, self, from).and_then(|()| below(Action::Create, wanted, to))
            }
            RecordAdded { key } => record(Action::Create, key),
            RecordRemoved { key } => record(Action::Delete, key),
            RecordModified { key } => record(Action::Write, key),
        })
    }
}
