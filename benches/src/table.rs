//! Markdown tables, with a verdict beside each figure that has a target.

use crate::harness::{KIB, MIB};

#[derive(Clone, Copy)]
pub(crate) enum Target {
    AtMost(f64),
    AtLeast(f64),
    Under(f64),
}

impl Target {
    fn judge(self, value: f64, show: impl Fn(f64) -> String) -> [String; 2] {
        let (words, limit, met) = match self {
            Self::AtMost(limit) => ("at most", limit, value <= limit),
            Self::AtLeast(limit) => ("at least", limit, value >= limit),
            Self::Under(limit) => ("under", limit, value < limit),
        };
        [format!("{words} {}", show(limit)), if met { "met" } else { "**missed**" }.into()]
    }
}

/// A label and figures, then a ratio, a target and a verdict. Columns left empty are not printed.
pub(crate) struct Table {
    title: String,
    rows: Vec<Vec<String>>,
}

/// The last three cells of a row.
pub(crate) struct Row<'a>(&'a mut [String]);

impl Table {
    /// `heads` names the label, each figure, and last the ratio.
    pub(crate) fn new(title: impl Into<String>, heads: &[&str]) -> Self {
        let heads = heads.iter().chain(&["target", "result"]).map(|&head| head.into()).collect();
        Self { title: title.into(), rows: vec![heads] }
    }

    pub(crate) fn row(
        &mut self,
        label: impl ToString,
        figures: impl IntoIterator<Item = String>,
    ) -> Row<'_> {
        let columns = self.rows[0].len();
        let mut cells: Vec<_> = [label.to_string()].into_iter().chain(figures).collect();
        assert!(cells.len() <= columns - 3, "more figures than heads");
        cells.resize(columns, String::new());
        Row(&mut self.rows.push_mut(cells)[columns - 3..])
    }

    pub(crate) fn print(self) {
        let used = |&column: &usize| self.rows[1..].iter().any(|row| !row[column].is_empty());
        let width = |column: usize| self.rows.iter().map(|row| row[column].chars().count()).max();
        let columns: Vec<_> = (0..self.rows[0].len())
            .filter(used)
            .map(|column| (column, width(column).unwrap_or(0)))
            .collect();
        if columns.is_empty() {
            return skipped(&self.title, "none of the chosen engines takes part");
        }
        println!("{}\n", self.title);
        for (index, row) in self.rows.iter().enumerate() {
            let cells = columns.iter().map(|&(column, width)| format!(" {:width$} |", row[column]));
            println!("|{}", cells.collect::<String>());
            if index == 0 {
                let rules = columns.iter().map(|(_, width)| "-".repeat(width + 2) + "|");
                println!("|{}", rules.collect::<String>());
            }
        }
        println!();
    }
}

impl Row<'_> {
    /// Shows a ratio, and judges it if it has a target.
    pub(crate) fn ratio(self, ratio: f64, target: Option<Target>) {
        self.0[0] = format!("{ratio:.2}");
        if let Some(target) = target {
            self.judge(ratio, target, |limit| limit.to_string());
        }
    }

    /// Judges a figure that the row already shows. `show` writes the target in the figure's unit.
    pub(crate) fn judge(self, value: f64, target: Target, show: impl Fn(f64) -> String) {
        self.0[1..].clone_from_slice(&target.judge(value, show));
    }
}

pub(crate) fn skipped(what: &str, reason: &str) {
    println!("Skipped ({what}): {reason}.\n");
}

pub(crate) fn time(seconds: f64) -> String {
    match seconds {
        ..1e-6 => scaled(seconds * 1e9, "ns"),
        ..1e-3 => scaled(seconds * 1e6, "µs"),
        ..1.0 => scaled(seconds * 1e3, "ms"),
        _ => scaled(seconds, "s"),
    }
}

pub(crate) fn size(bytes: f64) -> String {
    let units = [(KIB * MIB, "GiB"), (MIB, "MiB"), (KIB, "KiB")];
    match units.into_iter().find(|&(unit, _)| bytes.abs() >= unit as f64) {
        Some((unit, name)) => scaled(bytes / unit as f64, name),
        None => format!("{bytes:.0} B"),
    }
}

pub(crate) fn rate(per_second: f64) -> String {
    format!("{}/s", count(per_second.round() as usize))
}

pub(crate) fn count(number: usize) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", count(number / 1000), number % 1000),
    }
}

/// Three significant digits, or a whole number as it is.
fn scaled(value: f64, unit: &str) -> String {
    let decimals = match value.abs() {
        _ if value.fract() == 0.0 => 0,
        ..10.0 => 2,
        ..100.0 => 1,
        _ => 0,
    };
    format!("{value:.decimals$} {unit}")
}
