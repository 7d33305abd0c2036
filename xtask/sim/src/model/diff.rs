//! What differs between two volumes, by looking at everything.

use std::collections::{BTreeMap, BTreeSet};

use cartridge_archive::{Difference, FileType};

use super::Volume;
use super::volume::{Node, NodeId, parent};

/// One node's paths, by folder and name. Moving a folder does not rename what is in it.
type Links<'a> = BTreeMap<(NodeId, &'a str), &'a str>;

fn links(volume: &Volume) -> BTreeMap<NodeId, Links<'_>> {
    let mut links = BTreeMap::<_, Links<'_>>::new();
    for (path, id) in volume.names.iter().skip(1) {
        let folder = parent(path);
        links.entry(*id).or_default().insert((volume.names[folder], &path[folder.len()..]), path);
    }
    links
}

fn compare(old: &Node, new: &Node, path: &str) -> Option<Difference> {
    if (old.kind, old.device) != (new.kind, new.device) || !old.content.reads_as(&new.content) {
        return Some(Difference::Modified { path: path.into() });
    }
    let same = (old.stat.mode, old.stat.owner) == (new.stat.mode, new.stat.owner)
        && (old.stat.modified == new.stat.modified || old.kind == FileType::Directory)
        && old.xattrs == new.xattrs;
    (!same).then(|| Difference::Metadata { path: path.into() })
}

impl Volume {
    /// The differences below the root, in no order. `None` if hard links allow several right answers.
    pub(crate) fn diff(&self, later: &Self) -> Option<Vec<Difference>> {
        let (before, after, nameless) = (links(self), links(later), Links::new());
        let (mut found, mut gone, mut come) = (Vec::new(), Vec::new(), BTreeSet::new());
        for id in before.keys().chain(after.keys()).collect::<BTreeSet<_>>() {
            let (old, new) =
                (before.get(id).unwrap_or(&nameless), after.get(id).unwrap_or(&nameless));
            let lost: Vec<_> = old.iter().filter(|(link, _)| !new.contains_key(link)).collect();
            let gained: Vec<_> = new.iter().filter(|(link, _)| !old.contains_key(link)).collect();
            let mut kept: Vec<_> = new.iter().filter(|(link, _)| old.contains_key(link)).collect();
            match (&lost[..], &gained[..]) {
                ([(_, from)], [moved @ (_, to)]) => {
                    if from != to {
                        found.push(Difference::Renamed { from: from.into(), to: to.into() });
                    }
                    kept.push(*moved);
                }
                ([_, ..], [_, ..]) => return None,
                _ => {
                    gone.extend(lost.iter().map(|(_, path)| **path));
                    come.extend(gained.iter().map(|(_, path)| **path));
                }
            }
            for (_, path) in kept {
                found.extend(compare(&self.nodes[id], &later.nodes[id], path));
            }
        }
        for path in gone {
            let old = self.node(path)?;
            found.extend(match come.remove(path) {
                true => compare(old, later.node(path)?, path),
                false => Some(Difference::Removed { path: path.into(), file_type: old.kind }),
            });
        }
        for path in come {
            found.push(Difference::Added { path: path.into(), file_type: later.kind(path)? });
        }
        for key in self.records.keys().chain(later.records.keys()).collect::<BTreeSet<_>>() {
            let key = key.clone();
            found.extend(match (self.records.get(&key), later.records.get(&key)) {
                (None, _) => Some(Difference::RecordAdded { key }),
                (_, None) => Some(Difference::RecordRemoved { key }),
                (old, new) => (old != new).then_some(Difference::RecordModified { key }),
            });
        }
        Some(found)
    }
}
