//! Making a step's calls on a real archive.

use std::io::{self, Read, Seek, SeekFrom, Write};

use cartridge_archive::{
    Attributes, Cartridge, ErrorKind, FileMut, Result, Transaction, VacuumOptions, View,
};

use crate::model::{Refusable, Reply};
use crate::workload::{Action, Attrs, Edit, Stroke};

/// Runs `action`. `inspect` sees a transaction just before it ends.
pub(crate) fn action(
    cart: &Cartridge,
    action: &Action,
    inspect: impl FnOnce(&View),
) -> Result<Vec<Refusable<Reply>>> {
    let mut replies = Vec::new();
    match *action {
        Action::Transact { ref edits, compression, actor, end } => {
            let file_bytes_max = cart.settings()?.file_bytes_max.unwrap_or(u64::MAX);
            let mut tx = cart.begin()?;
            tx.set_actor(actor);
            compression.inspect(|codec| tx.set_compression(*codec));
            for one in edits {
                match edit(&mut tx, one, file_bytes_max) {
                    Err(error) if ends_transaction(&error) => return Err(error),
                    reply => replies.push(reply.map_err(|error| error.kind())),
                }
            }
            inspect(&tx);
            if let Some(durability) = end {
                tx.set_durability(durability);
                replies.push(Ok(Reply::Number(tx.commit()?.0)));
            }
        }
        Action::CreateSnapshot(name, about) => {
            _ = cart.snapshots().create_described(name, about)?
        }
        Action::RestoreSnapshot(name) => cart.snapshots().restore(name)?,
        Action::DeleteSnapshot(name) => cart.snapshots().delete(name)?,
        Action::PruneSnapshots(keep) => {
            let names = cart.snapshots().prune(keep)?.into_iter().map(|snapshot| snapshot.name);
            replies.push(Ok(Reply::Names(names.collect())));
        }
        Action::CreateBranch(name, None) => _ = cart.branches().create(name)?,
        Action::CreateBranch(name, Some(from)) => _ = cart.branches().create_from(name, from)?,
        Action::DeleteBranch(name) => cart.branches().delete(name)?,
        Action::Configure(new) => _ = cart.configure(|settings| *settings = new)?,
        Action::ReplaceKey(key) => cart.keys().replace(&key.secret())?,
        Action::AddKey(key) => cart.keys().add(&key.secret())?,
        Action::RemoveKey(key) => cart.keys().remove(&key.secret())?,
        Action::Compact => _ = cart.compact()?,
        Action::Vacuum { keep_history, .. } => {
            cart.vacuum_with(VacuumOptions::new().keep_history(keep_history), |_, _| {})?;
        }
        Action::Flush => cart.flush()?,
        Action::Close => cart.clone().close()?,
        Action::HoldView | Action::DropViews | Action::Diff => {}
    }
    Ok(replies)
}

fn ends_transaction(error: &cartridge_archive::Error) -> bool {
    use ErrorKind::{Aborted, Damaged, DiskFull, Io, Poisoned, SizeLimit};
    let source_failed = error.io_error().is_some_and(|error| error.kind() == BrokenSource::KIND);
    matches!(error.kind(), Aborted | Damaged | DiskFull | Io | Poisoned | SizeLimit)
        && !source_failed
}

struct BrokenSource;

impl BrokenSource {
    const KIND: io::ErrorKind = io::ErrorKind::ConnectionReset;
}

impl Read for BrokenSource {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(Self::KIND.into())
    }
}

fn attributes(attrs: &Attrs) -> Attributes {
    let mut set = Attributes::new();
    set = attrs.mode.map_or(set, |mode| set.mode(mode));
    set = attrs.owner.map_or(set, |(uid, gid)| set.uid(uid).gid(gid));
    set = attrs.modified.map_or(set, |time| set.modified(time));
    attrs.created.map_or(set, |time| set.created(time))
}

fn edit(tx: &mut Transaction, edit: &Edit, file_bytes_max: u64) -> Result<Reply> {
    match edit {
        Edit::Write(path, data, attrs) => tx.write_with(path, data.bytes(), &attributes(attrs)),
        Edit::WriteFrom(path, data, attrs, fails) => {
            let end: &mut dyn Read = if *fails { &mut BrokenSource } else { &mut io::empty() };
            let source = io::Cursor::new(data.bytes()).chain(end);
            return tx.write_from(path, source, &attributes(attrs)).map(Reply::Number);
        }
        Edit::Append(path, data) => tx.append(path, data.bytes()),
        Edit::WriteAt(path, data, offset) => tx.write_at(path, data.bytes(), *offset),
        Edit::SetLen(path, size) => tx.set_len(path, *size),
        Edit::PunchHole(path, offset, len) => tx.punch_hole(path, *offset, *len),
        Edit::Stream(path, create, strokes) => {
            let file = if *create { tx.create_file(path)? } else { tx.open_file_mut(path)? };
            return stream(file, strokes, file_bytes_max);
        }
        Edit::CreateDir(path) => tx.create_dir(path),
        Edit::CreateDirAll(path) => tx.create_dir_all(path),
        Edit::Symlink(target, path) => tx.symlink(target, path),
        Edit::Special(path, kind, device) => tx.create_special(path, *kind, *device),
        Edit::HardLink(from, to) => tx.hard_link(from, to),
        Edit::Rename(from, to) => tx.rename(from, to),
        Edit::Copy(from, to) => tx.copy(from, to),
        Edit::RemoveFile(path) => tx.remove_file(path),
        Edit::RemoveDir(path) => tx.remove_dir(path),
        Edit::RemoveAll(path) => tx.remove_all(path),
        Edit::SetAttributes(path, attrs) => tx.set_attributes(path, &attributes(attrs)),
        Edit::SetXattr(path, name, data) => tx.set_xattr(path, name, data.bytes()),
        Edit::RemoveXattr(path, name) => return tx.remove_xattr(path, name).map(Reply::Found),
        Edit::Put(key, data) => tx.records().put(key, data.bytes()),
        Edit::Delete(key) => return tx.records().delete(key).map(Reply::Found),
    }
    .map(|()| Reply::Done)
}

fn stream(mut file: FileMut<'_>, strokes: &[Stroke], file_bytes_max: u64) -> Result<Reply> {
    let mut read = Vec::new();
    for stroke in strokes {
        match *stroke {
            Stroke::Write(data) if file.stream_position()? + data.len() > file_bytes_max => {}
            Stroke::Write(data) => file.write_all(&data.bytes())?,
            Stroke::WriteAt(data, offset) => file.write_at(&data.bytes(), offset)?,
            Stroke::Seek(offset) => _ = file.seek(SeekFrom::Start(offset))?,
            Stroke::SetLen(size) => file.set_len(size)?,
            Stroke::Read(len) => _ = Read::by_ref(&mut file).take(len).read_to_end(&mut read)?,
            Stroke::Flush => file.flush()?,
        }
    }
    let size = file.size();
    file.close().map(|()| Reply::streamed(size, &read))
}
