//! From samples to a line of the table: medians, spread, ratio, and whether the goal holds.

use std::fmt;

pub const HEADER: &str =
    "| Row | Measure | remaphore | Baseline | Ratio | Goal | Holds |\n|---|---|---|---|---|---|---|";

/// The nearest rank: the least sample that is not below `share` of them.
pub fn quantile(samples: &[f64], share: f64) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[((share * sorted.len() as f64).ceil() as usize).saturating_sub(1)]
}

pub fn median(samples: &[f64]) -> f64 {
    let negated: Vec<f64> = samples.iter().map(|sample| -sample).collect();
    (quantile(samples, 0.5) - quantile(&negated, 0.5)) / 2.0
}

/// At least three digits, and commas between thousands.
pub fn number(value: f64) -> String {
    match value.abs() {
        0.0 => "0".into(),
        ..9.995 => format!("{value:.2}"),
        ..99.95 => format!("{value:.1}"),
        _ if value < 0.0 => format!("-{}", count(-value.round() as usize)),
        _ => count(value.round() as usize),
    }
}

pub fn count(value: usize) -> String {
    if value < 1000 { value.to_string() } else { format!("{},{:03}", count(value / 1000), value % 1000) }
}

/// One sample a round for each side. A side that was not measured has none.
#[derive(Clone, Default)]
pub struct Samples {
    pub ours: Vec<f64>,
    pub baseline: Vec<f64>,
}

impl Samples {
    pub fn alone(ours: Vec<f64>) -> Self {
        Self { ours, baseline: Vec::new() }
    }

    pub fn line(self, measure: impl Into<String>, unit: &'static str) -> TableLine {
        TableLine { measure: measure.into(), unit, samples: self, goal: None }
    }
}

#[derive(Clone, Copy)]
pub enum Goal {
    /// At least this many times the baseline.
    Higher(f64),
    /// The baseline is at least this many times ours.
    Lower(f64),
    /// At most this many times the baseline.
    Within(f64),
    /// At most this much, whatever the baseline is.
    AtMost(f64),
}

impl fmt::Display for Goal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Higher(times @ ..1.0) => write!(f, "at least {times}×"),
            Self::Higher(times) => write!(f, "{times}× higher"),
            Self::Lower(times) => write!(f, "{times}× lower"),
            Self::Within(1.0) => f.write_str("no higher"),
            Self::Within(times) => write!(f, "within {times}×"),
            Self::AtMost(0.0) => f.write_str("none"),
            Self::AtMost(most) => write!(f, "at most {most}"),
        }
    }
}

pub struct TableLine {
    measure: String,
    unit: &'static str,
    samples: Samples,
    goal: Option<Goal>,
}

impl TableLine {
    pub fn goal(self, goal: Goal) -> Self {
        Self { goal: Some(goal), ..self }
    }

    /// Our median over the baseline's.
    fn ratio(&self) -> Option<f64> {
        let Samples { ours, baseline } = &self.samples;
        (!baseline.is_empty()).then(|| median(ours) / median(baseline))
    }

    /// None with no goal, or with no baseline to judge it by.
    fn holds(&self) -> Option<bool> {
        Some(match self.goal? {
            Goal::Higher(times) => self.ratio()? >= times,
            Goal::Lower(times) => self.ratio()? * times <= 1.0,
            Goal::Within(times) => self.ratio()? <= times,
            Goal::AtMost(most) => median(&self.samples.ours) <= most,
        })
    }

    fn cell(&self, samples: &[f64]) -> String {
        if samples.is_empty() {
            return String::new();
        }
        let [least, most] = [0.0, 1.0].map(|share| number(quantile(samples, share)));
        let middle = format!("{} {}", number(median(samples)), self.unit);
        if least == most { middle.trim_end().into() } else { format!("{} ({least}–{most})", middle.trim_end()) }
    }
}

/// Every cell but the row's name.
impl fmt::Display for TableLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ratio = match self.ratio().filter(|ratio| ratio.is_normal()) {
            Some(ratio @ 1.0..) => format!("{}× higher", number(ratio)),
            Some(ratio) => format!("{}× lower", number(1.0 / ratio)),
            None => String::new(),
        };
        let (ours, baseline) = (self.cell(&self.samples.ours), self.cell(&self.samples.baseline));
        let goal = self.goal.map(|goal| goal.to_string()).unwrap_or_default();
        let holds = self.holds().map_or("", |holds| if holds { "yes" } else { "**no**" });
        write!(f, "{} | {ours} | {baseline} | {ratio} | {goal} | {holds} |", self.measure)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_shows_medians_spread_and_ratio() {
        let samples = Samples { ours: vec![30.0, 10.0, 20.0, 1234.4], baseline: vec![100.0] };
        let line = samples.line("Latency", "µs").goal(Goal::Lower(5.0)).to_string();
        assert_eq!(line, "Latency | 25.0 µs (10.0–1,234) | 100 µs | 4.00× lower | 5× lower | **no** |");
    }

    #[test]
    fn each_goal_can_hold_and_be_missed() {
        let holds = |ours, goal| Samples { ours: vec![ours], baseline: vec![10.0] }.line("", "").goal(goal).holds();
        for (goal, good, bad) in [
            (Goal::Higher(2.0), 20.0, 19.0),
            (Goal::Lower(2.0), 5.0, 6.0),
            (Goal::Within(1.3), 12.9, 13.1),
            (Goal::AtMost(4.0), 4.0, 4.1),
        ] {
            assert_eq!((holds(good, goal), holds(bad, goal)), (Some(true), Some(false)), "{goal}");
        }
        assert_eq!(Samples::alone(vec![1.0]).line("", "").goal(Goal::Lower(2.0)).holds(), None);
    }
}
