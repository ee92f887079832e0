//! The ways in which logs write a time.

use std::time::UNIX_EPOCH;

const MONTHS: [&str; 12] =
    ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];

/// Seconds, from a number, RFC 3339, or an access log's `10/Oct/2000:13:55:36 -0700`. A time without a zone is
/// taken as UTC, since only differences matter.
pub(super) fn parse(text: &str) -> Option<f64> {
    let text = text.trim_matches(['[', ']', ' ']);
    if let Ok(number) = text.replacen(',', ".", 1).parse::<f64>() {
        // No log is from after the year 5000, so a larger number has a finer unit.
        let unit =
            [(1e17, 1e9), (1e14, 1e6), (1e11, 1e3)].into_iter().find(|&(least, _)| number >= least);
        return (0.0..1e20).contains(&number).then(|| number / unit.map_or(1.0, |it| it.1));
    }
    let (local, offset) = without_zone(text)?;
    let date =
        match local.split_once(':').map(|(date, time)| (date.split('/').collect::<Vec<_>>(), time))
        {
            Some((parts, time)) if parts.len() == 3 && parts[1].len() == 3 => {
                let month = MONTHS.iter().position(|name| name.eq_ignore_ascii_case(parts[1]))? + 1;
                format!("{}-{month:02}-{:0>2}T{time}", parts[2], parts[0])
            }
            _ => local.replace(',', ".").replace('/', "-"),
        };
    let time = humantime::parse_rfc3339_weak(&date).ok()?;
    Some(time.duration_since(UNIX_EPOCH).ok()?.as_secs_f64() - offset)
}

/// The rest, and the zone's offset in seconds.
fn without_zone(text: &str) -> Option<(&str, f64)> {
    let Some(at) = text.rfind(['+', '-']).filter(|&at| at >= 19) else {
        return Some((text.trim_end_matches(['Z', 'z']).trim_end_matches(" UTC"), 0.0));
    };
    let digits = format!("{:0<4}", text[at + 1..].replace(':', ""));
    let number = f64::from(digits.parse::<u16>().ok()?);
    let seconds = (number / 100.0).floor() * 3_600.0 + number % 100.0 * 60.0;
    Some((text[..at].trim_end(), if text[at..].starts_with('-') { -seconds } else { seconds }))
}

#[test]
fn one_moment_is_the_same_in_every_form() {
    let forms = [
        "971211336",
        "971211336000",
        "971211336000000",
        "971211336000000000",
        "[10/Oct/2000:13:55:36 -0700]",
        "2000-10-10T20:55:36Z",
        "2000-10-10 20:55:36,000",
        "2000/10/10 20:55:36",
        "2000-10-11T02:25:36.0+05:30",
        "2000-10-10 22:55:36+02",
    ];
    assert_eq!(forms.map(parse), [Some(971_211_336.0); 10]);
    assert_eq!(["01/02/2024 10:00:00", "-1", "NaN", "é", ""].map(parse), [None; 5]);
}
