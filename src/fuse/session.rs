//! The life of a mount: its mount point, its threads, and its end.

use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use fuser::{Config, MountOption, Session, SessionACL};

use super::adapter::Adapter;
use super::filesystem::Filesystem;
use super::scene::Scene;
use super::stage::Stage;
use super::{Settings, door, mounts};
use crate::discover::Dock;
use crate::journal::Journal;
use crate::parallel::default_jobs;
use crate::storage::close_idle_descriptors;
use crate::tree::Tree;

const DEVICE: &str = "/dev/fuse";
/// How often signals, interrupted callers and the mount table are looked at.
const TICK: Duration = Duration::from_millis(100);
/// More is slower: pages leave the CPU's cache before they are read. The source reads ahead too.
const READ_AHEAD_KB: &str = "512";

/// A folder that is fit to mount on. One that had to be made is removed when this is dropped.
pub(crate) struct MountPoint {
    path: PathBuf,
    is_made: bool,
}

impl MountPoint {
    /// Checks all that can be checked before the sources are read, which may take long.
    pub fn check(path: &Path, sources: &[PathBuf], may_cover: bool) -> Result<Self> {
        let real = mounts::resolve(path).with_context(|| {
            format!("mount point {}: its parent folder cannot be used", path.display())
        })?;
        let check = || {
            ensure!(
                mounts::find(&real).is_none(),
                "reelfs is already mounted there; `reelfs unmount` clears it, even if its daemon is gone"
            );
            for source in sources.iter().filter_map(|source| source.canonicalize().ok()) {
                ensure!(
                    !real.starts_with(&source),
                    "it is inside the source {}; choose one outside it",
                    source.display()
                );
                ensure!(
                    !source.starts_with(&real),
                    "it would hide the source {}; choose another",
                    source.display()
                );
            }
            match std::fs::read_dir(&real).map(|mut entries| entries.next()) {
                Ok(Some(_)) if !may_cover => {
                    bail!("it is not empty; give an empty or new folder last, or use -o nonempty")
                }
                Err(cause) if cause.kind() == io::ErrorKind::NotADirectory => {
                    bail!("it is not a directory; give an empty or new folder last")
                }
                Err(cause) if cause.kind() != io::ErrorKind::NotFound => Err(cause.into()),
                _ => Ok(()),
            }
        };
        check().with_context(|| format!("mount point {}", path.display()))?;
        if let Err(cause) = std::fs::File::options().read(true).write(true).open(DEVICE) {
            let advice = match cause.kind() {
                io::ErrorKind::PermissionDenied => "it should have mode 0666",
                _ => {
                    "load the kernel module with `modprobe fuse`, or give the container this device"
                }
            };
            bail!(
                "cannot open {DEVICE}: {cause}; {advice}. `reelfs ls`, `verify` and `extract` work without it"
            );
        }
        Ok(Self { path: real, is_made: false })
    }

    fn remove(&mut self) {
        if std::mem::take(&mut self.is_made) {
            // If it cannot be removed, someone has put it to another use.
            let _ = std::fs::remove_dir(&self.path);
        }
    }
}

impl Drop for MountPoint {
    fn drop(&mut self) {
        self.remove();
    }
}

fn config(settings: &Settings, threads: usize) -> Config {
    let mut config = Config::default();
    config.mount_options = vec![
        MountOption::FSName(settings.source_name.clone()),
        // fuser passes its own Subtype only to fusermount3, and root would get the bare type `fuse`.
        MountOption::CUSTOM("subtype=reelfs".into()),
        MountOption::RO,
        MountOption::NoSuid,
        MountOption::NoDev,
        MountOption::NoAtime,
        MountOption::DefaultPermissions,
    ];
    config.mount_options.extend(settings.no_exec.then_some(MountOption::NoExec));
    config.acl = match (settings.allow_other, settings.allow_root) {
        (true, _) => SessionACL::All,
        (_, true) => SessionACL::RootAndOwner,
        _ => SessionACL::Owner,
    };
    // Spliced replies go to the one device, so the threads must share it rather than clone it.
    config.n_threads = Some(threads);
    config
}

/// Serves `tree` until it is unmounted or the process is told to stop. `live` is called once
/// programs can use the mount.
pub(crate) fn mount(
    (tree, dock): (Tree, Option<Dock>),
    journal: Option<Arc<Journal>>,
    mut point: MountPoint,
    settings: Settings,
    live: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
        signal_hook::flag::register(signal, stop.clone())?;
    }
    let place = point.path.display().to_string();
    match std::fs::create_dir(&point.path) {
        Err(cause) if cause.kind() != io::ErrorKind::AlreadyExists => {
            bail!("mount point {place}: cannot make it: {cause}")
        }
        made => point.is_made = made.is_ok(),
    }
    let threads = default_jobs() + 2;
    let (config, tree) = (config(&settings, threads), Arc::new(tree));
    let scene = Arc::new(Scene::new(tree.clone(), &settings));
    let filesystem = Arc::new(Filesystem::new(scene, settings, journal, threads));
    let adapter = Adapter { filesystem: filesystem.clone(), skips_opendir: false };
    let mut session = Session::new(adapter, &point.path, &config).map_err(|cause| {
        let advice = if cause.kind() == io::ErrorKind::NotFound {
            "; install the fuse3 package"
        } else {
            ""
        };
        anyhow!("cannot mount on {place}: {}{advice}", cause.to_string().trim())
    })?;
    let device = session.as_fd().try_clone_to_owned()?;
    filesystem.reader.device.get_or_init(|| device);
    let stage =
        Arc::new(Stage::new(filesystem.clone(), &tree, dock, session.notifier(), &point.path));
    drop(tree);
    let number = mounts::find(&point.path).map(|mounted| mounted.device);
    if let Some(number) = &number {
        // FUSE itself can only lower read-ahead from the default of 128 KiB. Root can raise it here.
        let _ = std::fs::write(format!("/sys/class/bdi/{number}/read_ahead_kb"), READ_AHEAD_KB);
        match (door::listen(number), stage.clone()) {
            (Ok(listener), stage) => {
                drop(std::thread::spawn(move || door::serve(&listener, |it| stage.attach(it))))
            }
            (Err(cause), _) => log::warn!("`reelfs attach` will not work: {cause}"),
        }
    }
    live()?;
    log::info!("mounted {} on {place}", filesystem.settings.source_name);

    let mut unmounter = session.unmount_callable();
    let (sender, ended) = mpsc::channel();
    std::thread::spawn(move || sender.send(session.run()));
    // Closing or looking at a file on a stalled drive can block, so that has a thread of its own.
    let watched = stage.clone();
    std::thread::spawn(move || {
        loop {
            std::thread::sleep(10 * TICK);
            watched.notice_returns();
            close_idle_descriptors();
        }
    });
    let mut table = mounts::Watch::new();
    let mut is_detached = false;
    let result = loop {
        match ended.recv_timeout(TICK) {
            Ok(result) => break result,
            Err(RecvTimeoutError::Disconnected) => {
                break Err(io::Error::other("a FUSE thread failed"));
            }
            Err(RecvTimeoutError::Timeout) => {}
        }
        // After a lazy unmount, files that are open stay readable, but nothing more is checked.
        if table.has_changed()
            && let Ok(all) = mounts::all()
        {
            is_detached |= number
                .as_ref()
                .is_some_and(|number| all.iter().all(|mounted| mounted.device != *number));
        }
        if stop.load(Ordering::Relaxed) {
            filesystem.waiting.release_all();
            // Unmounting goes by path, and takes away whatever is uppermost there.
            let uppermost = mounts::find(&point.path).map(|mounted| mounted.device);
            if !is_detached && uppermost != number {
                log::warn!(
                    "something else is mounted over {place}, and is left alone; once it is gone, \
                     `reelfs unmount` clears this mount"
                );
            }
            break if is_detached || uppermost != number { Ok(()) } else { unmounter.unmount() };
        }
        if is_detached {
            stage.stop();
            filesystem.waiting.release_all();
            point.remove();
        }
        filesystem.waiting.restart_outdated(&filesystem.scene());
        filesystem.waiting.release_interrupted();
        filesystem.probes.forget_old();
    };
    filesystem.waiting.release_all();
    stage.stop();
    log::info!("unmounted {place}");
    result.with_context(|| format!("the mount on {place} failed"))
}
