//! Progress bars on standard error.

use std::ops::Deref;
use std::time::Duration;

use indicatif::{MultiProgress, ProgressBar, ProgressStyle};

/// The bars being drawn, if any may be.
#[derive(Debug)]
pub(crate) struct Bars(Option<MultiProgress>);

impl Bars {
    pub(crate) fn new(visible: bool) -> Self {
        Self(visible.then(MultiProgress::new))
    }

    pub(crate) fn start(&self, label: &'static str, total: Option<u64>) -> Progress {
        let Some(bars) = &self.0 else { return Progress(ProgressBar::hidden()) };
        let progress = Progress(bars.add(ProgressBar::no_length().with_prefix(label)));
        progress.set_style(style("{spinner} {prefix} {bytes} ({bytes_per_sec}) {wide_msg}"));
        if let Some(total) = total {
            progress.update(0, total);
        }
        progress.enable_steady_tick(Duration::from_millis(120));
        progress
    }

    /// Takes the bars off the screen while `write` runs.
    pub(crate) fn suspend<T>(&self, write: impl FnOnce() -> T) -> T {
        match &self.0 {
            Some(bars) => bars.suspend(write),
            None => write(),
        }
    }
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).expect("the template is valid").progress_chars("=> ")
}

/// One bar, cleared on drop. `inc` and `wrap_read` advance it. Escape any name in its message.
#[derive(Debug)]
pub(crate) struct Progress(ProgressBar);

impl Progress {
    pub(crate) fn unmeasured(self) -> Self {
        self.set_style(style("{spinner} {prefix} {elapsed}"));
        self
    }

    /// Shows `done` of `total` bytes.
    pub(crate) fn update(&self, done: u64, total: u64) {
        if self.length().is_none() {
            self.set_style(style("{prefix} [{wide_bar}] {bytes}/{total_bytes}, {eta} left {msg}"));
        }
        self.set_length(total);
        self.set_position(done);
    }
}

impl Deref for Progress {
    type Target = ProgressBar;

    fn deref(&self) -> &ProgressBar {
        &self.0
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
