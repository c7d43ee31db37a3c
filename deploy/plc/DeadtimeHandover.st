(* The PLC's half of a loop that is controlled by deadtime.

   Call one instance for each loop, once in every PLC cycle, and drive the valve
   from AppliedMV alone. The block passes the daemon's MV on while the daemon is
   alive and healthy. Otherwise it takes over, and keeps control until an operator
   hands it back. It starts in control, at SafeMV.

   Plain IEC 61131-3 Structured Text; it needs only the standard block TON.
   Do not declare the instance RETAIN. This is not a safety function. *)

FUNCTION_BLOCK DeadtimeHandover
VAR_INPUT
    (* Written by the daemon *)
    Heartbeat : DINT;           (* the device's heartbeat tag *)
    Health : BOOL;              (* the loop's health tag *)
    RemoteMV : REAL;            (* the loop's mv tag *)

    (* From the plant's own HMI and program *)
    HandBack : BOOL;            (* a rising edge while Ready gives the daemon control *)
    TakeOver : BOOL;            (* takes control, and blocks HandBack while TRUE *)
    LocalMV : REAL;             (* output of the local PID, for Fallback = 2 *)

    (* Settings *)
    Timeout : TIME := T#5s;     (* longest still Heartbeat, and longest FALSE Health *)
    Fallback : INT := 0;        (* 0 hold the MV, 1 go to SafeMV, 2 follow LocalMV *)
    SafeMV : REAL := 0.0;
    MVMin : REAL := 0.0;
    MVMax : REAL := 100.0;
    MVRate : REAL := 0.0;       (* MV units per second; 0.0 for no limit *)
    CycleSeconds : REAL := 0.0; (* time between calls; needed only with MVRate *)
    Tolerance : REAL := 0.5;    (* largest step at a hand-back, % of MVMax - MVMin *)
END_VAR
VAR_OUTPUT
    AppliedMV : REAL;           (* to the valve, and the loop's applied_mv tag *)
    Permit : BOOL;              (* the loop's permit tag: the daemon has control *)
    Ready : BOOL;               (* a HandBack would be taken now *)
    Reason : INT := 1;          (* why the PLC took control: 0 it has not, 1 power-up,
                                   2 Heartbeat, 3 Health, 4 RemoteMV is no number,
                                   5 TakeOver, 6 impossible settings *)
    Alive : INT;                (* counts calls, for the device's plc_alive tag *)
END_VAR
VAR
    Started : BOOL;
    LastHeartbeat : DINT;
    HeartbeatSeen : BOOL;
    LastHandBack : BOOL;
    Silence : TON;
    Sickness : TON;
    SettingsOK : BOOL;
    Trip : INT;
    Target : REAL;
    Reach : REAL;
END_VAR
VAR CONSTANT
    (* NaN fails every ordered comparison, so ABS(x) <= Largest holds only for a number. *)
    Largest : REAL := 1.0E30;
END_VAR

SettingsOK := (ABS(MVMin) <= Largest) AND (ABS(MVMax) <= Largest) AND (MVMin < MVMax)
    AND (ABS(SafeMV) <= Largest) AND (Fallback >= 0) AND (Fallback <= 2)
    AND (Timeout > T#0s) AND (Tolerance >= 0.0) AND (MVRate >= 0.0)
    AND ((MVRate <= 0.0) OR (CycleSeconds > 0.0));

IF NOT Started THEN
    (* What is found in the tags at power-up is neither a heartbeat nor a key press. *)
    Started := TRUE;
    LastHeartbeat := Heartbeat;
    LastHandBack := HandBack;
    IF ABS(SafeMV) <= Largest THEN
        AppliedMV := SafeMV;
    END_IF;
END_IF;

IF Alive >= 32767 THEN
    Alive := 0;
ELSE
    Alive := Alive + 1;
END_IF;

(* Watchdog *)
Silence(IN := Heartbeat = LastHeartbeat, PT := Timeout);
Sickness(IN := NOT Health, PT := Timeout);
HeartbeatSeen := HeartbeatSeen OR (Heartbeat <> LastHeartbeat);
LastHeartbeat := Heartbeat;

IF NOT SettingsOK THEN
    Trip := 6;
ELSIF TakeOver THEN
    Trip := 5;
ELSIF NOT (ABS(RemoteMV) <= Largest) THEN
    Trip := 4;
ELSIF Silence.Q THEN
    Trip := 2;
ELSIF Sickness.Q THEN
    Trip := 3;
ELSE
    Trip := 0;
END_IF;

IF (Permit AND (Trip <> 0)) OR (Trip = 6) THEN
    Permit := FALSE;
    Reason := Trip;
END_IF;

(* While Permit is FALSE the daemon copies AppliedMV to RemoteMV. Waiting for that copy
   is what keeps the hand-back from moving the valve. A refused press is not remembered. *)
Ready := (NOT Permit) AND (Trip = 0) AND HeartbeatSeen AND Health
    AND (ABS(RemoteMV - AppliedMV) <= Tolerance * (MVMax - MVMin) / 100.0);
IF Ready AND HandBack AND (NOT LastHandBack) THEN
    Permit := TRUE;
    Ready := FALSE;
    Reason := 0;
END_IF;
LastHandBack := HandBack;

(* With impossible settings the limits mean nothing, so the output stays where it is. *)
IF SettingsOK THEN
    IF Permit THEN
        Target := RemoteMV;
    ELSIF Fallback = 0 THEN
        Target := AppliedMV;
    ELSIF (Fallback = 2) AND (ABS(LocalMV) <= Largest) THEN
        Target := LocalMV;
    ELSE
        Target := SafeMV;
    END_IF;

    IF MVRate > 0.0 THEN
        Reach := MVRate * CycleSeconds;
        Target := LIMIT(AppliedMV - Reach, Target, AppliedMV + Reach);
    END_IF;
    AppliedMV := LIMIT(MVMin, Target, MVMax);
END_IF;

END_FUNCTION_BLOCK
