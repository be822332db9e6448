-- What is needed to tell idling from a fault, a wrong clock from a queue, and energy that no charging session covers.

alter table sessions
    -- What the charger said of itself meanwhile, in the order of arrival; see csms/sessions/states.py.
    add states jsonb not null default '[]',
    add gap_wh numeric(18, 3),  -- by how much the meter rose between its stop and the next start
    add overlap_wh numeric(18, 3),  -- by how much it starts below the stop before it
    add lower_stop_wh numeric(18, 3),  -- of two stops, the reading that does not count
    -- Added to the charger's times. Its start and end include this; its readings stay as they came.
    add clock_shift_seconds integer not null default 0,
    add clock_doubt_seconds integer not null default 0,  -- it may really have been so much later
    add other_likely_start timestamptz;  -- and would then have begun at this time

alter table evses
    add recent_states jsonb not null default '[]',  -- for a start that arrives after them
    add state_is_open boolean not null default false;  -- the next status ends a state that was recorded

-- As last shown by its live messages; negative if it was ahead. Null once it has been right for a charging session.
alter table chargers add clock_behind_seconds integer;
