//! Rebuilding the files and records of the main line, a branch or a snapshot.

use cartridge_format::wire::Reader;
use sha2::{Digest, Sha256};

use super::bodies::Bodies;
use super::names::{Fate, File, Namespace};
use super::output::{Output, Rewrite};
use super::records;
use super::remains::Remains;
use super::report::{Loss, LossKind};
use crate::engine::trees::{KeyBuf, TreeId};
use crate::fs::{Content, Entry, Inode, Link, ROOT, digest_key};
use crate::{FileType, Result};

/// Past this many, files that may have lost extended attributes are not listed one by one.
const LISTED_MAX: usize = 100;

/// The trees of a volume that cannot be worked out from the others.
pub(super) struct Trees<'a> {
    pub(super) inodes: Remains<'a>,
    pub(super) entries: Remains<'a>,
    pub(super) links: Remains<'a>,
    pub(super) pieces: Remains<'a>,
    pub(super) xattrs: Remains<'a>,
    pub(super) records: Remains<'a>,
}

/// Makes the transaction's volume what is left of `trees`, and returns what is not.
pub(super) fn rebuild(out: &mut Output<'_>, trees: &Trees<'_>) -> Result<Vec<Loss>> {
    let (mut losses, mut bodies) = (Vec::new(), Bodies::default());
    let mut space = Namespace::new((out.tx.owner, out.tx.now), out.last_number);
    let all_inodes = space.read_inodes(&trees.inodes);
    let all_names = space.read_names(&trees.inodes, &trees.entries, &trees.links);

    for file in space.files.values() {
        bodies.expect(&file.inode.content, file.inode.digest.is_some());
    }
    records::announce(&trees.records, &mut bodies);
    if !all_inodes {
        // Large files outlive their inodes, though nothing says which was which.
        for (id, size) in bodies.unclaimed(&trees.pieces) {
            if !space.files.contains_key(&id) {
                let inode = &mut space.make(id, FileType::File).inode;
                (inode.content, inode.mode) = (Content::Body { id, size }, 0o600);
                bodies.expect(&inode.content, false);
            }
        }
    }
    bodies.copy(out, &trees.pieces)?;
    space.last_number = space.last_number.max(out.last_number);
    for (&number, file) in space.files.iter_mut().filter(|(_, file)| file.fate == Fate::Kept) {
        examine(out, &mut bodies, number, file)?;
    }
    if !all_inodes && !all_names {
        suspect_listings(&mut space, &trees.entries, &mut losses);
    }
    space.settle(&mut losses);
    out.last_number = space.last_number;

    write_files(out, &mut space, &mut bodies)?;
    copy_xattrs(out, &space, &trees.xattrs, &mut losses)?;
    records::copy(out, &trees.records, &mut bodies, &mut losses)?;
    bodies.release_rest(out)?;
    // Now, so that no frame is freed after the next volume has found it present.
    out.tx.txn.edit.settle()?;
    Ok(losses)
}

/// Brings a file's content over, and decides whether it may keep its name.
fn examine(out: &mut Output<'_>, bodies: &mut Bodies, number: u64, file: &mut File) -> Result<()> {
    if file.inode.kind != FileType::File {
        file.inode.digest = None;
    }
    if file.is_dir() {
        file.inode.content = Content::default();
    }
    let Inode { content, digest, .. } = &file.inode;
    let earlier = out.tx.find_inode(number)?;
    let hashed_before = earlier.is_some_and(|old| (&old.content, &old.digest) == (content, digest));
    let (sure, found) = match *content {
        Content::Body { id, size } => {
            let body = match bodies.get(id, size) {
                Ok(body) => body,
                Err(cause) => {
                    file.discard(cause);
                    return Ok(());
                }
            };
            if !body.lost.is_empty() && body.stored == 0 {
                file.discard(&body.cause);
                return Ok(());
            } else if !body.lost.is_empty() {
                let loss =
                    Loss { ranges: body.lost.clone(), ..Loss::new(LossKind::Partial, &body.cause) };
                (file.inode.digest, file.fate) = (None, Fate::SetAside(".partial"));
                file.losses.push(loss);
                return Ok(());
            }
            if hashed_before && !body.changed {
                body.digest = body.digest.or(*digest);
            } else if digest.is_some() && body.digest.is_none() {
                out.tx.txn.write_now()?;
                body.digest = Some(out.tx.content_digest(content)?);
            }
            (!body.doubtful, body.digest)
        }
        _ => match out.bring(content)? {
            Ok(sure) if hashed_before || digest.is_none() => (sure, *digest),
            Ok(sure) => match out.frames.bytes(content) {
                Ok(bytes) => (sure, Some(Sha256::digest(bytes).into())),
                Err(error) => {
                    out.refuse(content);
                    file.discard(error);
                    return Ok(());
                }
            },
            Err(cause) => {
                file.discard(cause);
                return Ok(());
            }
        },
    };
    // Without a digest, pieces of different ages could pass for one version of the file.
    let mixed = !sure || (!file.sure && matches!(content, Content::Body { .. }));
    let doubt = match digest {
        Some(_) if found != *digest => Some("its content does not match its SHA-256"),
        None if mixed => Some("parts of it may be out of date"),
        _ => None,
    };
    if let Some(cause) = doubt {
        (file.inode.digest, file.fate) = (None, Fate::SetAside(".unverified"));
        file.losses.push(Loss::new(LossKind::Stale, cause));
    } else if !file.sure {
        file.losses
            .push(Loss::new(LossKind::Stale, "it may be an older version, or have been deleted"));
    }
    Ok(())
}

/// Reports the folders that may have had files of which neither the name nor the inode is left.
fn suspect_listings(space: &mut Namespace, entries: &Remains<'_>, losses: &mut Vec<Loss>) {
    let cause = "some files may be lost together with their names";
    let mut placed = false;
    for (&number, folder) in space.files.iter_mut().filter(|(_, file)| file.is_dir()) {
        if entries
            .gap_within(&KeyBuf::of(number), &KeyBuf::of(number).bytes(&[0xff; 256]))
            .is_some()
        {
            folder.losses.push(Loss::new(LossKind::Gone, format_args!("in this folder, {cause}")));
            placed = true;
        }
    }
    losses.extend((!placed).then(|| Loss::new(LossKind::Gone, cause)));
}

fn write_files(out: &mut Output<'_>, space: &mut Namespace, bodies: &mut Bodies) -> Result<()> {
    let mut inodes = Rewrite::start(out, TreeId::Inodes);
    let mut links = Rewrite::start(out, TreeId::Links);
    let (mut digests, mut value) = (Vec::new(), Vec::new());
    for (&number, File { inode, names, .. }) in &mut space.files {
        names.sort();
        if !names.contains(&inode.link) {
            inode.link = names.first().cloned().unwrap_or_else(Link::default);
        }
        inode.links = names.len().max(1) as u32;
        if number == ROOT && *inode == Inode::root() {
            continue;
        }
        value.clear();
        inode.encode(&mut value);
        inodes.put(out, &KeyBuf::of(number), &value)?;
        bodies.keep(&inode.content);
        digests.extend(digest_key(number, inode).map(|key| key.to_vec()));
        for link in names.iter().filter(|link| **link != inode.link) {
            links.put(out, &KeyBuf::of(number).bytes(&link.key()), &[])?;
        }
    }
    inodes.finish(out)?;
    links.finish(out)?;

    let mut entries = Rewrite::start(out, TreeId::Entries);
    for (link, &inode) in &space.names {
        entries.put(
            out,
            &link.key(),
            &Entry { kind: space.files[&inode].inode.kind, inode }.encode(),
        )?;
    }
    entries.finish(out)?;

    let mut index = Rewrite::start(out, TreeId::Digests);
    digests.sort_unstable();
    digests.iter().try_for_each(|key| index.put(out, key, &[]).map(drop))?;
    index.finish(out)
}

fn copy_xattrs(
    out: &mut Output<'_>,
    space: &Namespace,
    xattrs: &Remains<'_>,
    losses: &mut Vec<Loss>,
) -> Result<()> {
    let mut report = |number: Option<u64>, cause: String| {
        let loss = Loss::new(LossKind::Metadata, cause);
        let Some(number) = number else { return losses.push(loss) };
        losses.extend(
            space.paths(number).into_iter().map(|path| Loss { path: Some(path), ..loss.clone() }),
        );
    };
    let hidden = space.files.keys().filter_map(|&number| {
        let (first, last) = (KeyBuf::of(number), KeyBuf::of(number).bytes(&[0xff; 256]));
        Some((number, &xattrs.gap_within(&first, &last)?.cause))
    });
    let hidden: Vec<_> = hidden.collect();
    if let Some((_, cause)) = hidden.get(LISTED_MAX) {
        report(
            None,
            format!("any extended attributes of {} files are lost: {cause}", hidden.len()),
        );
    } else {
        for (number, cause) in hidden {
            report(Some(number), format!("any extended attributes are lost: {cause}"));
        }
    }

    let mut tree = Rewrite::start(out, TreeId::Xattrs);
    for item in xattrs.from(&[]) {
        let item = match item {
            Ok(item) => item,
            Err(error) => {
                report(None, format!("some extended attributes are lost: {error}"));
                continue;
            }
        };
        let mut key = Reader::new(&item.key, "an attribute's name");
        let Some(number) = key.ordered().ok().filter(|number| space.files.contains_key(number))
        else {
            continue;
        };
        let name = key.rest().escape_ascii();
        let verdict = match Content::from_value(&item.value) {
            Ok(content) => out.bring(&content)?,
            Err(damage) => Err(damage.to_string()),
        };
        match verdict {
            Ok(sure) => {
                tree.put(out, &item.key, &item.value)?;
                if !(sure && item.sure) {
                    report(Some(number), format!("the attribute {name} may be out of date"));
                }
            }
            Err(cause) => report(Some(number), format!("the attribute {name} is lost: {cause}")),
        }
    }
    tree.finish(out)
}
